"""Lines the stored offsets up with what Kafka still holds, and says so when events are gone."""

from collections.abc import Collection, Mapping

import structlog

from trackstop.ingest.clocks import Clocks
from trackstop.ingest.position import Position
from trackstop.ingest.truncation import find_truncations
from trackstop.kafka.partition import Partition
from trackstop.kafka.partition_ends import NO_EPOCH, PartitionEnds, PartitionEndsReader, topic_and_id
from trackstop.kafka.scanning import first_record_time
from trackstop.model.units import Micros
from trackstop.store import partitions
from trackstop.store.database import Database
from trackstop.store.partitions import Loss
from trackstop.store.writer import Progress, Writer
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError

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
