"""Assignments that were given out while Redis was away, packed tightly until it can store them."""

import struct

from trackstop_allocator.common.keys import ASSIGNMENT
from trackstop_allocator.sticky.claims import Claim

_BACKLOG_RECORD = struct.Struct(f">IIQ{ASSIGNMENT.size}s")

MAX_BACKLOG = 200_000


class Backlog:
    """Any thread may add; one thread takes."""

    def __init__(self) -> None:
        self._records = bytearray()
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._records) // _BACKLOG_RECORD.size

    def add(self, claim: Claim) -> None:
        if len(self) < MAX_BACKLOG:
            self._records.extend(
                _BACKLOG_RECORD.pack(claim.uid, claim.shards, claim.user_hash, claim.proposal)
            )
        else:
            self.dropped += 1

    def take(self, count: int) -> list[Claim]:
        oldest = self._records[: count * _BACKLOG_RECORD.size]
        del self._records[: len(oldest)]
        return [Claim(*fields) for fields in _BACKLOG_RECORD.iter_unpack(oldest)]
