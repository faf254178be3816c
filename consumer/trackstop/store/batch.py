"""Operations on their way to the shards, and how they are cut into calls of fold.lua."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from trackstop.store.layout import BUCKET_NAME, BUCKETS
from trackstop_allocator.common.keys import ASSIGNMENT_NAME, Keys

Queue = tuple[list[int], list[bytes]]
"""The numbers in the operations' keys, and the operations."""

# Redis serves nobody while a script runs, so these keep one call near a millisecond.
_EXPOSURES_A_CALL = 200
_RECORDS_A_CALL = 100


class Call(NamedTuple):
    kind: str
    keys: bytes
    """In Redis's wire format. One formatting of them all is far quicker than an object for each."""
    key_count: int
    operations: bytes


class Batch:
    def __init__(self, shards: int) -> None:
        self.shards = shards
        # By shard and then by tally, so that one call touches few rows however many experiments run.
        self.exposures: list[dict[bytes, Queue]] = [defaultdict(_queue) for _ in range(shards)]
        self.lookups: list[dict[bytes, Queue]] = [defaultdict(_queue) for _ in range(shards)]
        """Exposures with no epoch. Each has a second key, for the user's assignment."""
        self._records = [_queue() for _ in range(shards)]

    def add(self, user: int, operation: bytes) -> None:
        """Any operation but an exposure."""
        numbers, operations = self._records[user % self.shards]
        numbers.append(user % BUCKETS)
        operations.append(operation)

    def calls(self, keys: Keys, shard: int) -> Iterator[Call]:
        """Exposures go first, so that their conversions need not wait."""
        for kind, queues, size, names in (
            ("exposures", self.exposures[shard].values(), _EXPOSURES_A_CALL, [BUCKET_NAME]),
            ("lookups", self.lookups[shard].values(), _EXPOSURES_A_CALL, [BUCKET_NAME, ASSIGNMENT_NAME]),
            ("records", [self._records[shard]], _RECORDS_A_CALL, [BUCKET_NAME]),
        ):
            numbers, operations = _joined(queues)
            template = b"".join(_on_the_wire(keys.shard_prefix(shard) + name) for name in names)
            each = template.count(b"%")
            for first in range(0, len(operations), size):
                part = operations[first : first + size]
                names_on_wire = template * len(part) % tuple(numbers[first * each : (first + size) * each])
                yield Call(kind, names_on_wire, len(part) * len(names), b"".join(part))


def _queue() -> Queue:
    return [], []


def _joined(queues: Iterable[Queue]) -> Queue:
    numbers, operations = zip(_queue(), *queues, strict=True)
    return list(chain.from_iterable(numbers)), list(chain.from_iterable(operations))


def _on_the_wire(template: bytes) -> bytes:
    """The numbers in a key have fixed widths, so every key of one kind is as long as any."""
    return b"$%d\r\n%b\r\n" % (len(template % ((0,) * template.count(b"%"))), template)
