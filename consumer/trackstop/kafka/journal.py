"""A second copy of every experiment and its decisions, in a compacted topic.

Counts can be replayed from the events, but verdicts and published plans cannot, so they must outlive a Redis
that comes back with older data.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import structlog
from confluent_kafka import KafkaException

from trackstop.kafka import clients
from trackstop.kafka.throttle import Throttle
from trackstop.kafka.topics import read_to_end
from trackstop.planner.history import Epoch
from trackstop.store import layout
from trackstop.store.catalog import with_epochs, without_epochs
from trackstop.store.stored_experiment import StoredExperiment
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import NewerFormatError

log = structlog.get_logger()

_MOST_QUEUED = 10_000
_PAGE_KEY = re.compile(rb"[0-9a-f]+/[0-9]+")


class _Page(msgspec.Struct, frozen=True):
    """The value under `STORE/UID`. Epoch N is under `STORE/UID/N`, so that no record grows with time."""

    format: int
    entry: StoredExperiment | None = None
    """None once the experiment is deleted."""
    epochs: int = 0


class Contents(NamedTuple):
    entries: list[StoredExperiment]
    deleted: set[int]
    """By uid."""
    strays: list[tuple[str, StoredExperiment]]
    """Other stores' experiments with their stores' ids, the latest written last."""


class Journal:
    """For one thread at a time."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._producer = clients.make_producer(settings, {"linger.ms": 0})
        self._written: dict[int, StoredExperiment] = {}
        self._throttle = Throttle()

    def read(self, store: str) -> Contents:
        """Blocks until the topic is read."""
        pages: dict[bytes, _Page] = {}
        epochs: dict[bytes, bytes] = {}
        for records in read_to_end(self._settings, [(self._settings.journal_topic, 0)]):
            for record in records:
                key, value = record.key() or b"", record.value()
                if value and key.count(b"/") == 2:
                    epochs[key] = value
                elif value and _PAGE_KEY.fullmatch(key):
                    page = self._decode(value)
                    pages[key] = max(page, pages.pop(key, page), key=_age)
        contents = Contents([], set(), [])
        for key, page in pages.items():
            owner, uid = key.decode().split("/")
            texts = [epochs.get(b"%b/%d" % (key, index), b"") for index in range(page.epochs)]
            if page.entry and all(texts):
                entry = with_epochs(
                    page.entry, tuple(msgspec.json.decode(text, type=Epoch) for text in texts)
                )
                if owner == store:
                    contents.entries.append(entry)
                    self._written[entry.uid] = entry
                else:
                    contents.strays.append((owner, entry))
            elif not page.entry and owner == store:
                contents.deleted.add(int(uid))
        return contents

    def write(self, store: str, entries: Iterable[StoredExperiment]) -> None:
        """Send what has changed. It never blocks, and what fails or finds no room goes with the next call."""
        self._producer.poll(0)
        for entry in entries:
            before = self._written.get(entry.uid)
            if before and before.stamp == entry.stamp:
                continue
            if len(self._producer) > _MOST_QUEUED:
                return
            self._written[entry.uid] = entry
            epochs, known = entry.history.epochs, before.history.epochs if before else ()
            for index in range(len(known) if epochs[: len(known)] == known else 0, len(epochs)):
                self._send(entry.uid, f"{store}/{entry.uid}/{index}", epochs[index])
            self._send(
                entry.uid, f"{store}/{entry.uid}", _Page(layout.FORMAT, without_epochs(entry), len(epochs))
            )

    def erase(self, store: str, entry: StoredExperiment) -> None:
        self._written.pop(entry.uid, None)
        self._send(entry.uid, f"{store}/{entry.uid}", _Page(layout.FORMAT))
        for index in range(len(entry.history.epochs)):
            self._send(entry.uid, f"{store}/{entry.uid}/{index}", None)

    def flush(self) -> None:
        self._producer.flush(2.0)

    def _send(self, uid: int, key: str, value: object) -> None:
        def delivered(error: object, _: object = None) -> None:
            if error is not None:
                self._written.pop(uid, None)
                if self._throttle.admit("failed"):
                    log.error("journal not written", cause=clients.explain(self._settings, error))

        text = None if value is None else msgspec.json.encode(value)
        try:
            self._producer.produce(
                self._settings.journal_topic, text, key, partition=0, on_delivery=delivered
            )
        except (KafkaException, BufferError) as error:
            delivered(error)

    def _decode(self, value: bytes) -> _Page:
        try:
            page = msgspec.json.decode(value, type=_Page)
        except msgspec.DecodeError:
            page = None
        if page is None or page.format > layout.FORMAT:
            topic = self._settings.journal_topic
            raise NewerFormatError(
                f"the topic {topic} holds a format newer than this release's: upgrade trackstop"
            )
        return page


def _age(page: _Page) -> float:
    """A consumer that was frozen may write an old page after a newer one."""
    return page.entry.revision if page.entry else float("inf")
