"""Keeps ingest going through faults of Kafka and Redis."""

import threading
from collections.abc import Callable, Collection
from contextlib import closing

import structlog

from trackstop.ingest.gaps import reconcile
from trackstop.ingest.group_session import GroupSession, IngestContext, StartAgainError
from trackstop.kafka.partition_ends import (
    MissingTopicError,
    Partition,
    PartitionEnds,
    PartitionEndsReader,
    topic_and_id,
)
from trackstop.kafka.topics import ensure_topics
from trackstop.model.units import SECOND, Micros
from trackstop.store import partitions
from trackstop.store.database import Database
from trackstop.store.writer import Writer

log = structlog.get_logger()

SURVEY_SECONDS = 0.5
CLAIM_SECONDS = 2.0
_UNCLAIMED: Micros = 30 * SECOND
_MAKE_TOPICS_AFTER: Micros = 15 * SECOND
"""Time for whoever deleted a topic to make it again in their own way."""


class Ingest:
    """Call `survey` every SURVEY_SECONDS from one thread, and `run` from another, again after each error."""

    def __init__(self, given: IngestContext, topics: Collection[str], database: Database) -> None:
        self._given = given
        self._database = database
        self._ends_reader = PartitionEndsReader(given.settings, topics, given.clock)
        self._survey: PartitionEnds = self._ends_reader.survey()
        self._out_of_range: set[Partition] = set()
        self._known_ends: dict[str, int] = {}
        self._topics = topics
        self._claiming_since = self._claimed_at = 0

    def survey(self) -> None:
        try:
            survey = self._survey = self._ends_reader.survey()
            self._known_ends.update({name: survey.ends[where] for where, name in survey.names.items()})
        except MissingTopicError:
            if self._given.clock() - self._survey.at > _MAKE_TOPICS_AFTER:
                ensure_topics(self._given.settings)
            raise

    def claim(self) -> None:
        """Call it every few seconds. A topic that no consumer reads any more stops holding the watermark."""
        now = self._given.clock()
        claims = partitions.claim_topics(self._database, self._topics, now)
        if now - self._claimed_at > _UNCLAIMED / 2:  # After an outage, the others need time to claim theirs.
            self._claiming_since = now
        self._claimed_at = now
        if now - self._claiming_since > _UNCLAIMED:
            stored = partitions.stored(self._database)
            if stale := [
                name for name in stored if claims.get(topic_and_id(name)[0], now) < now - _UNCLAIMED
            ]:
                log.warning(
                    "no consumer reads these any more", topics=sorted({topic_and_id(n)[0] for n in stale})
                )
                partitions.declare(self._database, (), stale)

    def run(self, stop: threading.Event, working: Callable[[], None]) -> None:
        """Count until `stop` is set, then drain. It returns early when it must begin again."""
        self._given.entries()  # Experiments that Redis lost come back before their events are replayed.
        with closing(Writer(self._database)) as writer:
            partitions.claim_topics(self._database, self._topics, self._given.clock())
            survey = self._survey = self._ends_reader.survey()
            reconcile(
                self._given.settings,
                self._ends_reader,
                survey,
                self._database,
                writer,
                self._out_of_range,
                self._known_ends,
            )
            self._out_of_range.clear()
            with closing(GroupSession(self._given, survey, writer, self._database.shards)) as session:
                try:
                    while not stop.is_set():
                        session.turn(self._survey)
                        if session.joined:
                            working()
                except StartAgainError as reason:
                    log.warning("reading again from the stored offsets", cause=str(reason))
                    if reason.out_of_range:
                        self._out_of_range.add(reason.out_of_range)
                else:
                    session.drain()
