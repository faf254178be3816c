"""Every Redis key and script of the consumer."""
