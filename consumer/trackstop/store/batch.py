"""Operations on their way to the shards, and how they are cut into calls of fold.lua."""

import struct
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import chain
from typing import NamedTuple

from trackstop.model.join_clues import JoinClues
from trackstop.store.activity import Additions
from trackstop.store.late import LateOperations

OPERATION = struct.Struct(">BQII")
"""The outcome to report if it is new, the user's hash, its low bits, and the length of its record."""
COUNTED, LATE, SILENT = 1, 2, 4
LOW_BITS = 0xFFFF_FFFF

# Redis serves nobody while a script runs, so these keep one call to a few milliseconds.
_OPERATIONS_A_CALL = {"exposures": 600, "lookups": 400, "links": 600, "conversions": 250, "handed": 60}
_SAMPLES = 16


class Call(NamedTuple):
    kind: str
    operations: bytes


class Batch:
    """Each list of operations is by shard."""

    def __init__(self, shards: int) -> None:
        self.shards = shards
        self.exposures: list[dict[int, list[bytes]]] = [defaultdict(list) for _ in range(shards)]
        """Then by tally, so that one call touches few rows however many experiments run."""
        self.lookups: list[dict[int, list[bytes]]] = [defaultdict(list) for _ in range(shards)]
        """Exposures with no epoch, which take that of the user's assignment."""
        self.links: list[list[bytes]] = [[] for _ in range(shards)]
        self.conversions: list[list[bytes]] = [[] for _ in range(shards)]
        self._handed: list[list[bytes]] = [[] for _ in range(shards)]
        self.activity = Additions()
        self.late = LateOperations(shards)
        self.clues: dict[int, JoinClues] = defaultdict(JoinClues)
        """By tally."""
        self.exposures_to_sample = self.conversions_to_sample = _SAMPLES
        self._kinds: Collection[str] = _OPERATIONS_A_CALL.keys()

    def keep_only(self, kinds: Collection[str]) -> None:
        """Leave the operations of all other kinds unsent."""
        self._kinds = kinds
        self.late = LateOperations(self.shards)
        if "exposures" not in kinds:  # The pass that takes those notes the times of all events.
            self.activity = Additions()

    def hand_over(self, user_field: bytes, operation: bytes) -> None:
        """Pass on what fold.lua took from an anonymous id, or had no time for."""
        self._handed[int.from_bytes(user_field) % self.shards].append(operation)

    def calls(self, shard: int) -> Iterator[Call]:
        """Exposures go first, so that their conversions need not wait."""
        by_kind = {
            "exposures": list(chain.from_iterable(self.exposures[shard].values())),
            "lookups": list(chain.from_iterable(self.lookups[shard].values())),
            "links": self.links[shard],
            "conversions": self.conversions[shard],
            "handed": self._handed[shard],
        }
        for kind in self._kinds:
            operations, size = by_kind[kind], _OPERATIONS_A_CALL[kind]
            for first in range(0, len(operations), size):
                yield Call(kind, b"".join(operations[first : first + size]))
