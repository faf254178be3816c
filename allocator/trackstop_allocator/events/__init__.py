"""Events on their way from an app to Kafka: checking them, and sending them."""
