"""Says when the counting of a stopped experiment may end. After that, no replay can mend its counts."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from trackstop.model.units import Micros
from trackstop.planner import lifecycle
from trackstop.store import partitions
from trackstop.store.database import Database
from trackstop.store.stored_experiment import StoredExperiment

HOLD_SECONDS = 15.0
"""A failover can take back the last writes. By default, a primary that is cut off accepts them this long."""

ReadEnds = Callable[[float], Mapping[str, int] | None]
"""The partitions' ends by name, if the brokers were asked after the given monotonic time."""


@dataclass
class _Wait:
    began: float
    ends: Mapping[str, int] | None = None
    read_to_ends_at: float | None = None


class Finishing:
    """An experiment finishes after three things have happened in turn. For one thread.

    The watermark passes its last user's window. The consumers count all that Kafka had then, which a wrong
    clock cannot feign. Redis keeps those counts for HOLD_SECONDS.
    """

    def __init__(
        self, database: Database, ends: ReadEnds, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._database = database
        self._ends = ends
        self._monotonic = monotonic
        self._waits: dict[int, _Wait] = {}

    def start_again(self) -> None:
        """Call it after a time in which Redis went unwatched."""
        self._waits = {}

    def due(self, entries: Iterable[StoredExperiment], watermark: Micros) -> set[int]:
        """The uids of those that may finish now."""
        now = self._monotonic()
        self._waits = {
            entry.uid: self._waits.get(entry.uid) or _Wait(began=now)
            for entry in entries
            if _is_over(entry, watermark)
        }
        stored = partitions.stored(self._database) if self._waits else {}
        offsets = {name: progress.offset for name, progress in stored.items()}
        return {uid for uid, wait in self._waits.items() if self._has_held(wait, offsets, now)}

    def _has_held(self, wait: _Wait, offsets: Mapping[str, int], now: float) -> bool:
        if (latest := self._ends(wait.began)) is None:
            return False
        ends = wait.ends = wait.ends or latest
        # An unclean election can move an end back.
        if any(offset < min(ends.get(name, 0), latest.get(name, 0)) for name, offset in offsets.items()):
            wait.read_to_ends_at = None
            return False
        if wait.read_to_ends_at is None:
            wait.read_to_ends_at = now
        return now - wait.read_to_ends_at >= HOLD_SECONDS


def _is_over(entry: StoredExperiment, watermark: Micros) -> bool:
    end = lifecycle.finished_at(entry.history)
    return entry.finished_at is None and entry.recount is None and end is not None and watermark > end
