"""Keeps ingest going through faults of Kafka and Redis."""

import threading
from collections.abc import Callable, Collection
from contextlib import closing

import structlog

from trackstop.ingest.gaps import reconcile
from trackstop.ingest.membership import Ingredients, Membership, StartAgainError
from trackstop.ingest.survey import MissingTopicError, Partition, Survey, Surveyor
from trackstop.ingest.topics import ensure_topics
from trackstop.store.database import Database
from trackstop.store.writer import Writer
from trackstop.units import SECOND, Micros

log = structlog.get_logger()

SURVEY_SECONDS = 0.5
_MAKE_TOPICS_AFTER: Micros = 15 * SECOND
"""Time for whoever deleted a topic to make it again in their own way."""


class Ingest:
    """Call `survey` every SURVEY_SECONDS from one thread, and `run` from another, again after each error."""

    def __init__(self, given: Ingredients, topics: Collection[str], database: Database) -> None:
        self._given = given
        self._database = database
        self._surveyor = Surveyor(given.settings, topics, given.clock)
        self._survey: Survey = self._surveyor.survey()
        self._out_of_range: set[Partition] = set()

    def survey(self) -> None:
        try:
            self._survey = self._surveyor.survey()
        except MissingTopicError:
            if self._given.clock() - self._survey.at > _MAKE_TOPICS_AFTER:
                ensure_topics(self._given.settings)
            raise

    def run(self, stop: threading.Event, working: Callable[[], None]) -> None:
        """Count until `stop` is set, then drain. It returns early when it must begin again."""
        self._given.entries()  # Experiments that Redis lost come back before their events are replayed.
        with closing(Writer(self._database)) as writer:
            survey = self._survey = self._surveyor.survey()
            reconcile(
                self._given.settings, self._surveyor, survey, self._database, writer, self._out_of_range
            )
            self._out_of_range.clear()
            with closing(Membership(self._given, survey, writer, self._database.shards)) as membership:
                try:
                    while not stop.is_set():
                        membership.turn(self._survey)
                        if membership.joined:
                            working()
                except StartAgainError as reason:
                    log.warning("reading again from the stored offsets", cause=str(reason))
                    if reason.out_of_range:
                        self._out_of_range.add(reason.out_of_range)
                else:
                    membership.drain()
