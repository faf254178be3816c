"""Checks the Kafka and Redis that the guarantees rest on. It changes nothing."""
