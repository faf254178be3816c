"""Exposures that came so late that their users' conversions had been dropped.

Each shard's `dropped` says whose conversions may have been (see `dropped` in progress.lua). A late first exposure looks
there, and its user joins `touched:TALLY`, scored by the metric and the exposure's second. They leave it when
the conversion is sent again. So a backfill or a phone that brings its conversions along touches nothing.
"""

import struct
from collections.abc import Iterator

from trackstop.model.counts import MetricCounts
from trackstop.model.units import Micros
from trackstop_allocator.common.keys import hash_user

_OPERATION = struct.Struct(">BQIq")
"""Its kind, the user's hash, the tally or the event, and the time."""
_EXPOSURE, _CONVERSION = 0, 2
_OPERATIONS_A_CALL = 400


class LateOperations:
    """One batch's work for `note_late` in progress.lua."""

    def __init__(self, shards: int) -> None:
        self._by_shard: list[dict[object, bytes]] = [{} for _ in range(shards)]

    def exposure(self, tally: int, user: str, ts: Micros) -> None:
        self.add(_OPERATION.pack(_EXPOSURE, hash_user(user), tally, ts), once_for=(tally, user))

    def conversion(self, event: int, user: str, ts: Micros) -> None:
        self.add(_OPERATION.pack(_CONVERSION, hash_user(user), event, ts))

    def add(self, operation: bytes, *, once_for: object = None) -> None:
        shard = int.from_bytes(operation[1:9]) % len(self._by_shard)
        self._by_shard[shard].setdefault(once_for or operation, operation)

    def calls(self, shard: int) -> Iterator[bytes]:
        operations = list(self._by_shard[shard].values())
        for first in range(0, len(operations), _OPERATIONS_A_CALL):
            yield b"".join(operations[first : first + _OPERATIONS_A_CALL])


def touched_share(counted: MetricCounts, *, touched: int, mature: int, late_users: int) -> float:
    """The part of a metric's conversions that may be missing, among all users or the mature ones.

    Slots are shared, so on a busy store many late users are touched by chance. Their own share bounds that.
    """
    shares = [
        min(some / (some + sums.nonzero.sum()), late_users * some / touched / max(sums.users.sum(), 1))
        for some, sums in ((touched, counted.everyone), (mature, counted.mature))
        if some
    ]
    return float(max(shares, default=0))
