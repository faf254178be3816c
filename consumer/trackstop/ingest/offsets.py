"""How far each partition has been read, and whether Kafka still holds what comes next."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from statistics import median_low

import structlog

from trackstop.ingest.clocks import Clocks
from trackstop.kafka import clients
from trackstop.kafka.clients import Partition
from trackstop.kafka.cluster import NO_EPOCH, PartitionEnds, PartitionEndsReader, known_epoch, topic_and_id
from trackstop.kafka.topics import first_record_time, partition_of, read_between
from trackstop.model.units import SECOND, Micros
from trackstop.store import partitions
from trackstop.store.database import Database
from trackstop.store.partitions import Loss
from trackstop.store.writer import Progress, Writer
from trackstop_allocator.common.settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError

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


# Finds where a partition's log no longer holds the records that were read from it.
#
# After an unclean election, the new leader writes other records at offsets that were already read. They carry
# a later leader epoch than any record read so far, which is how they are told apart.

_FIRST_LOOK_BACK = 64
_LOOK_BACK_GROWTH = 16


def find_truncations(
    settings: KafkaSettings,
    reached: Mapping[Partition, Progress],
    *,
    beginnings: Mapping[Partition, int],
    ends: Mapping[Partition, int],
) -> dict[Partition, int]:
    """The offset to go back to in each partition that was truncated. Blocks, and raises UnavailableError."""
    stops = {partition: min(progress.offset, ends[partition]) for partition, progress in reached.items()}
    truncated = {partition for partition, progress in reached.items() if ends[partition] < progress.offset}
    intact_until = {partition: min(beginnings[partition], stop) for partition, stop in stops.items()}
    unsure = {partition for partition, stop in stops.items() if beginnings[partition] < stop}
    look_back = _FIRST_LOOK_BACK
    while unsure:
        starts = {partition: max(beginnings[partition], stops[partition] - look_back) for partition in unsure}
        with closing(read_between(settings, starts, stops, patience=2 * clients.TIMEOUT)) as batches:
            for record in (record for records in batches for record in records):
                partition, offset = partition_of(record), record.offset() or 0
                if offset >= stops[partition]:
                    continue
                if known_epoch(record.leader_epoch()) > reached[partition].leader_epoch:
                    truncated.add(partition)
                else:
                    intact_until[partition] = offset + 1
                    unsure.discard(partition)
        unsure = {partition for partition in unsure if starts[partition] > beginnings[partition]}
        look_back *= _LOOK_BACK_GROWTH
    return {partition: intact_until[partition] for partition in truncated}


log = structlog.get_logger()


class Gaps:
    """Moves stored offsets that Kafka cannot serve. Every call blocks, and raises UnavailableError."""

    def __init__(
        self,
        settings: KafkaSettings,
        ends_reader: PartitionEndsReader,
        database: Database,
        writer: Writer,
        clocks: Clocks,
    ) -> None:
        self._settings = settings
        self._ends_reader = ends_reader
        self._database = database
        self._writer = writer
        self._clocks = clocks

    def follow_new_topics(self, ends: PartitionEnds, known_ends: Mapping[str, int]) -> None:
        """Make the store wait for today's partitions, and no longer for those of a topic that was replaced.

        `known_ends` has the last end that this consumer saw of each partition, also of those that are gone.
        """
        ids = dict(map(topic_and_id, ends.names.values()))
        replaced = []
        for name, reached in partitions.stored(self._database).items():
            topic, topic_id = topic_and_id(name)
            if ids.get(topic, topic_id) != topic_id:
                replaced.append(name)
                if name not in known_ends or reached.offset < known_ends[name]:
                    message = (
                        f"The topic {topic} was made anew, so its last events may never have been counted."
                    )
                    self._record(f"{topic} {topic_id}", message, ends)
        for topic in {topic_and_id(name)[0] for name in replaced}:
            log.warning("topic made anew", topic=topic)
        partitions.declare(self._database, ends.names.values(), replaced)

    def move_into_range(self, ends: PartitionEnds, out_of_range: Collection[Partition]) -> None:
        """After this, the stored offset of every partition that has a leader is one that Kafka can serve."""
        # The beginnings come first: an offset that is below one afterwards was truly never reached.
        beginnings = self._ends_reader.beginnings(ends.ends.keys())
        progress = self._writer.resume()
        for partition, beginning in beginnings.items():
            name = ends.names[partition]
            stored = progress[name].offset if name in progress else 0
            if stored < beginning:
                # On a first read, only experiments older than the oldest record can have lost anything.
                until = None if stored else first_record_time(self._settings, *partition)
                message = (
                    f"Kafka deleted offsets {stored} to {beginning - 1} of {partition} "
                    "before they were counted."
                )
                self._record(f"{name} {beginning}", message, ends, until=until)
            elif partition in out_of_range and stored > ends.ends[partition]:
                self._record_truncation(ends, partition, ends.ends[partition])
                self._writer.resume(restart=[name])
            else:
                continue
            self._writer.advance({name: Progress(beginning, 0)})
        self._writer.wait()

    def go_back_if_truncated(self, positions: Mapping[Partition, Position]) -> bool:
        """Check that these partitions still hold what was read. If not, the reader must start again.

        The caller must have stored the offsets of all that it has sent to Redis.
        """
        ends = self._ends_reader.read()
        for partition, position in positions.items():
            if ends.names.get(partition) != position.name:
                return True
            if partition not in ends.ends:
                raise UnavailableError(f"Kafka at {self._settings.brokers} has no leader for {partition}")
        reached = {
            partition: position.progress
            for partition, position in positions.items()
            if NO_EPOCH < position.leader_epoch < ends.leader_epochs[partition]
        }
        beginnings = self._ends_reader.beginnings(reached)
        truncations = find_truncations(self._settings, reached, beginnings=beginnings, ends=ends.ends)
        for partition, offset in truncations.items():
            self._record_truncation(ends, partition, offset)
            name = ends.names[partition]
            stored = self._writer.resume().get(name)
            if stored and stored.offset > offset:
                self._writer.advance({name: Progress(offset, 0, ends.leader_epochs[partition])})
                self._writer.wait()
        for partition, position in positions.items():
            position.checked_epoch = max(position.checked_epoch, ends.leader_epochs[partition])
        return bool(truncations)

    def _record_truncation(self, ends: PartitionEnds, partition: Partition, offset: int) -> None:
        message = (
            f"Kafka truncated {partition} at offset {offset}, as after an unclean leader election. "
            "Later records that had been read stay counted; any others are lost."
        )
        name = f"{ends.names[partition]} truncated {offset}"
        self._record(name, message, ends)

    def _record(self, name: str, message: str, ends: PartitionEnds, *, until: Micros | None = None) -> None:
        """The lost events were written before `until`, which defaults to now."""
        log.error("events lost", cause=message)
        partitions.record_loss(self._database, name, Loss(until or self._clocks.later(), ends.at, message))
