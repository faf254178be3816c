"""How far one partition has been read, in offsets and in event time."""

from collections.abc import Sequence
from statistics import median_low

from trackstop.kafka.partition_ends import NO_EPOCH
from trackstop.model.units import SECOND, Micros
from trackstop.store.writer import Progress

IDLE_AFTER: Micros = SECOND

_FEWEST_TIMES, _MOST_TIMES = 3, 101


class Position:
    def __init__(self, name: str, offset: int, now: Micros, *, leader_epoch: int = NO_EPOCH) -> None:
        self.name = name
        self.offset = offset
        self.leader_epoch = leader_epoch
        """No record that was read has a later one."""
        self.checked_epoch = leader_epoch
        """The latest leader that is known to hold all that was read."""
        self._time: Micros = 0
        self._recent: list[Micros] = []
        self._last_event_at = now
        self._end: int | None = None
        self._end_at: Micros = 0

    @property
    def progress(self) -> Progress:
        return Progress(self.offset, self._time, self.leader_epoch)

    def may_be_truncated(self, leader_epoch: int) -> bool:
        """Whether a leader of that epoch has yet to be checked for the records that were read."""
        return self.leader_epoch != NO_EPOCH and leader_epoch > max(self.leader_epoch, self.checked_epoch)

    def read(self, last_offset: int, times: Sequence[Micros], now: Micros) -> None:
        """Event time is the median of the latest events' times, which one wild time cannot move.

        Records with no usable time say nothing, so they neither move it nor keep the partition from idling.
        """
        self.offset = last_offset + 1
        if times:
            self._last_event_at = now
            recent = [*self._recent, *times[-_MOST_TIMES:]][-max(_FEWEST_TIMES, len(times)) :]
            self._recent = recent[-_FEWEST_TIMES:]
            if len(recent) >= _FEWEST_TIMES:
                self._time = max(self._time, min(now, median_low(recent)))

    def reach_end(self, end: int, now: Micros) -> None:
        self.offset = max(self.offset, end)  # Transaction markers take offsets too.
        self._end, self._end_at = end, now

    def compare(self, end: int, at: Micros) -> None:
        """Follow the clock if the partition is idle, and was read to the `end` that a broker gave at `at`.

        Silence alone proves nothing, since the broker may be out of reach. Nor does `end` alone: Tansu's is
        too low.
        """
        if self._end is None or self._end < end or self._last_event_at + IDLE_AFTER > at:
            return
        if self.offset == self._end or self._end_at >= at:
            self._time = max(self._time, at)
            self._recent.clear()
