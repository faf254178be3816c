"""What keeps a user in one arm: the cache, claims in Redis, and tokens."""
