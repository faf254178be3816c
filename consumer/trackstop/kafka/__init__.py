"""Kafka clients, topics, publishing, dead letters and the journal."""
