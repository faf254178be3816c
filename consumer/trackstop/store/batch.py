"""Operations on their way to the shards, and how they are cut into calls of fold.lua."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain

from trackstop.store.layout import BUCKETS, bucket_key

Queue = tuple[list[bytes], list[bytes]]
"""Keys, and operations."""

# Redis serves nobody while a script runs, so these keep one call near a millisecond.
_EXPOSURES_A_CALL = 300
_RECORDS_A_CALL = 150


class Batch:
    def __init__(self, shards: int) -> None:
        self.shards = shards
        self.buckets = _bucket_keys(shards)
        # By shard and then by tally, so that one call touches few rows however many experiments run.
        self.exposures: list[dict[bytes, Queue]] = [defaultdict(_queue) for _ in range(shards)]
        self.lookups: list[dict[bytes, Queue]] = [defaultdict(_queue) for _ in range(shards)]
        """Exposures with no epoch. Each has a second key, for the user's assignment."""
        self._records = [_queue() for _ in range(shards)]

    def add(self, user: int, operation: bytes) -> None:
        """Any operation but an exposure."""
        keys, operations = self._records[user % self.shards]
        keys.append(self.buckets[user % BUCKETS])
        operations.append(operation)

    def calls(self, shard: int) -> Iterator[tuple[str, list[bytes], bytes]]:
        """Kind, keys and operations. Exposures go first, so that their conversions need not wait."""
        for kind, queues, size, keys_each in (
            ("exposures", self.exposures[shard].values(), _EXPOSURES_A_CALL, 1),
            ("lookups", self.lookups[shard].values(), _EXPOSURES_A_CALL, 2),
            ("records", [self._records[shard]], _RECORDS_A_CALL, 1),
        ):
            keys, operations = _joined(queues)
            for first in range(0, len(operations), size):
                part = operations[first : first + size]
                yield kind, keys[first * keys_each : (first + size) * keys_each], b"".join(part)


def _queue() -> Queue:
    return [], []


def _joined(queues: Iterable[Queue]) -> Queue:
    keys, operations = zip(_queue(), *queues, strict=True)
    return list(chain.from_iterable(keys)), list(chain.from_iterable(operations))


@cache
def _bucket_keys(shards: int) -> list[bytes]:
    return [bucket_key(bucket, shards) for bucket in range(BUCKETS)]
