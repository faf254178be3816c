"""The defaults that the Python client and the command share."""

DEADLINE = 0.1
"""Seconds that an answer may wait for Redis."""
CACHE_SIZE = 500_000
"""Assignments that one process remembers, at 16 bytes each."""
