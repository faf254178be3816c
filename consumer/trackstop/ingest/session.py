"""One stay in the consumer group: from the stored offsets until a stop or a fault.

Nothing here tries to mend a fault in place. The fold is idempotent, so the one remedy for every fault is to
leave the group and begin again from the offsets that Redis holds.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from typing import cast, get_args

import structlog
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from trackstop.events.decoding import Decoder
from trackstop.ingest.clocks import Clocks
from trackstop.ingest.offsets import Gaps, Position
from trackstop.ingest.pipeline import Pipeline
from trackstop.kafka import clients, groups
from trackstop.kafka.clients import Partition
from trackstop.kafka.cluster import NO_EPOCH, PartitionEnds, known_epoch
from trackstop.kafka.dead_letters import DeadLetters
from trackstop.kafka.topics import partition_of
from trackstop.model.events import Reason
from trackstop.model.units import MILLISECOND, SECOND, Micros
from trackstop.store.database import Database
from trackstop.store.stored_experiment import StoredExperiment
from trackstop.store.writer import OUTCOMES, Writer
from trackstop_allocator.common.logs import Throttle
from trackstop_allocator.common.settings import KafkaSettings

EVENT_OUTCOMES = (*OUTCOMES, "skipped", "rejected")
"""Each record has exactly one. A `late` event is counted too; a `skipped` one is for nobody here."""


@dataclass
class IngestFigures:
    # Every key is there from the start, so that a reader never sees a dictionary change size.
    events: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(EVENT_OUTCOMES, 0)))
    rejections: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(get_args(Reason), 0)))
    lag: dict[tuple[str, int], int] = field(default_factory=dict)
    """Unread records of the partitions that this consumer owns. Replaced, never changed."""


log = structlog.get_logger()

_BATCH_RECORDS = 8_192
_BATCH_SECONDS = 0.05
_HEARTBEAT: Micros = 250 * MILLISECOND
_COMMIT_EVERY: Micros = 5 * SECOND


class StartAgainError(Exception):
    """The partitions or their offsets are no longer those that this stay began with."""

    def __init__(self, why: str, out_of_range: Partition | None = None) -> None:
        super().__init__(why)
        self.out_of_range = out_of_range


@dataclass(frozen=True, kw_only=True)
class IngestContext:
    """What outlives a stay."""

    settings: KafkaSettings
    decoder: Decoder
    entries: Callable[[], Mapping[str, StoredExperiment]]
    dead_letters: DeadLetters
    figures: IngestFigures
    clocks: Clocks


class GroupSession:
    """Reads the partitions that the group gives it. For one thread, but for `joined` and `owned`.

    After an UnavailableError or a StartAgainError, only `close` is left.
    """

    def __init__(
        self, given: IngestContext, ends: PartitionEnds, writer: Writer, gaps: Gaps, database: Database
    ) -> None:
        self._given = given
        self._names = ends.names
        self._writer = writer
        self._gaps = gaps
        self._positions: dict[Partition, Position] = {}
        self._pipeline = Pipeline(
            writer, given.decoder, given.entries, given.clocks.later, before_advance=given.dead_letters.flush
        )
        self._stored_at = self._committed_at = 0
        self._throttle = Throttle()
        self._closing = False
        self.joined = False
        """The group has said which partitions are ours, if any."""
        self._consumer = groups.make_member(given.settings, database.id)
        topics = sorted({partition.topic for partition in self._names})
        self._consumer.subscribe(topics, on_assign=self._take, on_revoke=self._give_up, on_lost=self._give_up)

    def turn(self, ends: PartitionEnds) -> None:
        """Read one batch while Redis folds those before it. Blocks for about 50 ms when there is nothing."""
        if ends.names != self._names:
            raise StartAgainError("the topics' partitions have changed")
        self._require_intact(
            [
                partition
                for partition, position in self._positions.items()
                if position.may_be_truncated(ends.leader_epochs.get(partition, NO_EPOCH))
            ]
        )
        with clients.translating_errors(self._given.settings):
            records = self._consumer.consume(_BATCH_RECORDS, _BATCH_SECONDS)
        now, reached = self._given.clocks.earlier(), None
        self._read(records, now)
        if records or now - self._stored_at >= _HEARTBEAT:
            for partition, position in self._positions.items():
                if partition in ends.ends:
                    position.compare(ends.ends[partition], ends.at)
            reached = {position.name: position.progress for position in self._positions.values()}
            self._stored_at = now
            self._given.figures.lag = {
                partition: max(0, ends.ends.get(partition, 0) - position.offset)
                for partition, position in self._positions.items()
            }
        self._pipeline.fold(reached, in_backlog=len(records) == _BATCH_RECORDS)
        self._tell_outcomes()
        if now - self._committed_at >= _COMMIT_EVERY:
            self._commit(now)

    def owned(self) -> list[str]:
        return [position.name for position in self._positions.copy().values()]

    def drain(self) -> None:
        """Store all that has been read."""
        self._pipeline.drain()
        self._tell_outcomes()

    def close(self) -> None:
        self._closing = True
        self._given.figures.lag = {}
        with suppress(KafkaException):
            self._consumer.close()

    def _read(self, records: list[Message], now: Micros) -> None:
        given, first = self._given, 0
        # Runs of one partition's records, found without a step of Python for each record.
        faults = map(type, map(Message.error, records))
        for (topic, number, _), run in groupby(
            zip(map(Message.topic, records), map(Message.partition, records), faults, strict=True)
        ):
            last = first + len(list(run))
            partition = Partition(topic or "", number or 0)
            position = self._positions.get(partition)
            if records[first].error() is not None:
                for message in records[first:last]:
                    self._notice(message, position, now)
            elif position:  # Otherwise it was revoked during the fetch, and its new owner reads these.
                leader_epoch = known_epoch(records[last - 1].leader_epoch())
                if position.may_be_truncated(leader_epoch):
                    self._require_intact([partition])
                position.leader_epoch = max(position.leader_epoch, leader_epoch)
                read = self._pipeline.read(position.name, records[first:last])
                position.read(records[last - 1].offset() or 0, read.times, now)
                given.figures.events["skipped"] += read.skipped
                given.figures.events["rejected"] += len(read.rejected)
                for record, refusal in read.rejected:
                    given.dead_letters.send(record, refusal)
                    given.figures.rejections[refusal.reason] += 1
            first = last

    def _notice(self, message: Message, position: Position | None, now: Micros) -> None:
        error = cast(KafkaError, message.error())
        if error.code() == KafkaError._PARTITION_EOF:
            if position:
                position.reach_end(message.offset() or 0, now)
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            if position:
                self._require_intact([partition_of(message)])
            raise StartAgainError("an offset is out of range", partition_of(message))
        elif error.fatal():
            raise clients.unavailable(self._given.settings, error)
        elif times := self._throttle.admit(error.name()):
            log.warning(
                "Kafka reported an error", cause=clients.explain(self._given.settings, error), times=times
            )

    def _require_intact(self, partitions: list[Partition]) -> None:
        if partitions:
            self.drain()
            if self._gaps.go_back_if_truncated({where: self._positions[where] for where in partitions}):
                raise StartAgainError("a partition no longer holds the records that were read")

    def _tell_outcomes(self) -> None:
        self._given.figures.events.update(self._writer.outcomes)
        self._writer.outcomes.clear()

    def _commit(self, now: Micros) -> None:
        """Only for other people's lag monitors: these offsets are never read back."""
        self._committed_at = now
        if offsets := [TopicPartition(*where, at.offset) for where, at in self._positions.items()]:
            with suppress(KafkaException):
                self._consumer.commit(offsets=offsets, asynchronous=True)

    def _take(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        if self._closing:
            return
        self.drain()
        offsets = self._writer.resume()
        for item in assigned:
            partition = Partition(item.topic, item.partition)
            name = self._names.get(partition, "")
            if name not in offsets:
                raise StartAgainError("the group has a partition that the store does not know")
            item.offset = offsets[name].offset
            self._positions[partition] = Position(
                name, item.offset, self._given.clocks.earlier(), leader_epoch=offsets[name].leader_epoch
            )
        groups.accept(consumer, self._given.settings, assigned)
        self.joined = True
        log.info("partitions assigned", added=len(assigned), owned=len(self._positions))

    def _give_up(self, _: Consumer, revoked: list[TopicPartition]) -> None:
        """Stores what was read, to spare the next owner a replay. A late write could do no harm."""
        for item in revoked:
            self._positions.pop(Partition(item.topic, item.partition), None)
        if not self._closing:
            self.drain()
