"""The Kafka loop."""
