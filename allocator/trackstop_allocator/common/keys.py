"""The part of the stored format that sidecars and consumers share. No key holds a user's text."""

import struct

from xxhash import xxh3_64_intdigest

PLANS = b"trackstop:{control}:plans"
"""A hash from experiment name to plan."""
PLANS_STAMP = b"trackstop:{control}:stamp"
"""Random text, replaced in the same script as any change to PLANS. Compare it for equality only."""

ASSIGNMENT = struct.Struct(">BHI")
"""A stored assignment: the arm's index, the segment's index, the epoch."""
ASSIGNMENT_NAME = b"a:%08x:%04x"
"""After the shard's prefix: the experiment's uid, and the bucket."""
ASSIGNMENT_BUCKETS = 1 << 16
"""Users share small hashes, which Redis packs far tighter than one key each."""


def hash_user(user: str) -> int:
    return xxh3_64_intdigest(user.encode())


def user_field(user_hash: int) -> bytes:
    return user_hash.to_bytes(8)


def shard_prefix(shard: int) -> bytes:
    return b"trackstop:{%d}:" % shard


def assignment_key(uid: int, user_hash: int, shards: int) -> bytes:
    """The hash that holds the user's assignment under `user_field`, in the slot of the user's counts.

    `shards` is a power of two, so a bucket's number fixes its shard.
    """
    return (shard_prefix(user_hash % shards) + ASSIGNMENT_NAME) % (uid, user_hash % ASSIGNMENT_BUCKETS)
