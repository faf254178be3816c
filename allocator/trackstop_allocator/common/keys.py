"""The part of the stored format that sidecars and consumers share. No key holds a user's text."""

import struct

from xxhash import xxh3_64_intdigest

from trackstop_allocator.common.settings import DEFAULT_NAMESPACE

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


class Keys:
    """The names of the Redis keys that sidecars use, in one namespace."""

    def __init__(self, namespace: str = DEFAULT_NAMESPACE) -> None:
        self.namespace = namespace
        self.control_prefix = namespace.encode() + b":{control}:"
        self.plans = self.control_prefix + b"plans"
        """A hash from experiment name to plan."""
        self.plans_stamp = self.control_prefix + b"stamp"
        """Random text, replaced in the same script as any change to `plans`. Compare it for equality only."""
        self._shard_prefix = namespace.encode() + b":{%d}:"
        self._assignment = self._shard_prefix + ASSIGNMENT_NAME

    def shard_prefix(self, shard: int) -> bytes:
        return self._shard_prefix % shard

    def assignment(self, uid: int, user_hash: int, shards: int) -> bytes:
        """The hash that holds the user's assignment under `user_field`, in the slot of the user's counts.

        `shards` is a power of two, so a bucket's number fixes its shard.
        """
        return self._assignment % (user_hash % shards, uid, user_hash % ASSIGNMENT_BUCKETS)
