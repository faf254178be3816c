"""A second copy of every experiment and its decisions, in a compacted topic.

Counts can be replayed from the events, but verdicts and published plans cannot, so they must outlive a Redis
that comes back with older data. `journal_pages` describes the records.
"""

import math
import time
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import chain

import msgspec
import structlog
from confluent_kafka import OFFSET_BEGINNING, KafkaException, Message
from msgspec.structs import replace
from xxhash import xxh3_128_hexdigest

from trackstop.kafka import clients, cluster
from trackstop.kafka.clients import Partition
from trackstop.kafka.journal_pages import (
    FORMAT,
    Contents,
    ForgottenPage,
    JournalIndex,
    Page,
    epoch_keys,
    epoch_records,
    records_of,
)
from trackstop.kafka.topics import read_between, read_to_end
from trackstop.store.catalog import with_epochs, without_epochs
from trackstop.store.stored_experiment import StoredExperiment
from trackstop_allocator.common.settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError

log = structlog.get_logger()

_MOST_QUEUED = 10_000
_MOST_QUEUED_BYTES = 8_000_000
"""What is queued must reach Kafka within `message.timeout.ms`, so a long history goes bit by bit."""
_SIGN_OF_LIFE_SECONDS = 60.0
_RETRY_SECONDS = 2.0
_PRODUCER = {
    "linger.ms": 25,  # A round of planning then sends several changes a request.
    "max.in.flight": 1,  # Compaction keeps a key's last record, so a retry must not change their order.
    "message.timeout.ms": 15_000,
    "queue.buffering.max.messages": 1_000_000,  # A deletion takes a record for each epoch.
    "allow.auto.create.topics": False,  # A broker would make it without compaction.
}


def retention_problem(topic: str, settings: Mapping[str, str]) -> str | None:
    """Why Kafka would delete pages that are still needed, given the topic's settings."""
    policy = settings.get("cleanup.policy", "compact")
    if "delete" not in policy:
        return None
    return f"the topic {topic} has cleanup.policy={policy}, so Kafka may delete decisions: set it to compact"


class Journal:
    """Reads and writes one store's part of the journal.

    `check_topic` and `problem` may be called from any thread, and the rest from one thread at a time.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._partition = Partition(settings.journal_topic, 0)
        self._admin = clients.Admin(settings)
        self._producer = clients.make_producer(settings, _PRODUCER)
        self._store = ""
        self._written: dict[int, StoredExperiment] = {}
        self._notes: dict[str, Page] = {}
        """By key: the pages that no experiment in Redis would have written again, such as deletions."""
        self._unsent_notes: set[str] = set()
        self._pieces: dict[str, set[str]] = {}
        """By key: the pieces that the topic may hold of its values."""
        self._last_sent: dict[str, set[str]] = {}
        """By key, for those that have had pieces: the records of the last value."""
        self._queued_bytes = 0
        self._failures: dict[str, str] = {}
        """By the key of a page."""
        self._failed_at = self._alive_at = -math.inf
        self._topic_problem: str | None = None
        self._log_seen: object = None
        self._log_written: object = None

    def read(self, store: str) -> Contents:
        """Blocks until the topic is read, and writes for that store from then on. Raises UnavailableError."""
        self._log_seen = self._log_written = self._identify_log()
        contents = self._contents(store, read_to_end(self._settings, [self._partition]))
        self.begin(store)
        self._written = {entry.uid: entry for entry in contents.entries if entry.uid not in contents.outdated}
        self._notes = {
            f"{store}/{uid}": Page(FORMAT, deleted_name=contents.deleted_names.get(uid, ""))
            for uid in contents.deleted
        }
        self._notes |= self._forgotten_pages(contents.forgotten.get(store, ()))
        self._pieces = contents.pieces
        return contents

    def read_again(self) -> Contents:
        """What this store's consumers have written by now. It soon gives up with UnavailableError."""
        starts = {self._partition: OFFSET_BEGINNING}
        patience = 2 * clients.TIMEOUT  # The first broker that is tried may be one that hangs.
        return self._contents(self._store, read_between(self._settings, starts, {}, patience=patience))

    def begin(self, store: str) -> None:
        """Write for a store of which the journal holds nothing."""
        self._store, self._alive_at = store, -math.inf
        self._written, self._notes, self._unsent_notes, self._failures = {}, {}, set(), {}

    def write(self, entries: Iterable[StoredExperiment]) -> None:
        """Send what has changed. It never blocks, and what fails or finds no room goes with a later call."""
        if self._log_seen != self._log_written:
            self._start_again()
        self._producer.poll(0)
        now = time.monotonic()
        if now - self._failed_at < _RETRY_SECONDS:
            return
        if now - self._alive_at > _SIGN_OF_LIFE_SECONDS:  # It also shows that the topic takes our writes.
            self._alive_at = now
            self._note(self._store, Page(FORMAT))
        for entry in entries:
            before = self._written.get(entry.uid)
            if (not before or before.stamp != entry.stamp) and self._has_room():
                self._send_entry(entry, before)
        unsent, self._unsent_notes = self._unsent_notes, set()
        for key in unsent:
            self._send(key, msgspec.json.encode(self._notes[key]))

    def note_deletion(self, entry: StoredExperiment) -> None:
        """Only for an operator's `delete`: a consumer that reads this removes the experiment from Redis."""
        self._forget(entry, Page(FORMAT, deleted_name=entry.name))
        for part in epoch_keys(len(entry.history.epochs)):
            self._send(f"{self._store}/{entry.uid}/{part}", None)

    def note_replacement(self, entry: StoredExperiment) -> None:
        """The experiment stays in the journal, but is not restored, as another has its name."""
        self._forget(entry, Page(FORMAT, without_epochs(entry), len(entry.history.epochs), replaced=True))

    def note_source(self, source: str) -> None:
        """This store has copied experiments from that one."""
        self._note(f"{self._store}<{source}", Page(FORMAT))

    def note_forgotten(self, entries: Iterable[bytes]) -> None:
        for key, page in self._forgotten_pages(entries).items():
            if key not in self._notes:
                self._note(key, page)

    def flush(self) -> None:
        self._producer.flush(2.0)

    def check_topic(self) -> None:
        """Blocks. If the topic may have lost records, the next `write` sends everything again.

        Raises UnavailableError, which `problem` then names too.
        """
        try:
            self._log_seen = self._identify_log()
            settings = cluster.topic_settings(self._admin, self._partition.topic)
        except UnavailableError as error:
            self._topic_problem = str(error)
            raise
        self._topic_problem = retention_problem(self._partition.topic, settings)

    def problem(self) -> str | None:
        """Why a decision might not outlive Redis; None if all is well."""
        return self._topic_problem or next(iter(self._failures.copy().values()), None)

    def _contents(self, store: str, batches: Iterable[list[Message]]) -> Contents:
        return JournalIndex(chain.from_iterable(batches), self._partition.topic).contents(store)

    def _identify_log(self) -> object:
        """A value that changes when the topic is made anew, loses its first records, or may lose its last."""
        (topic,) = cluster.describe_topics(self._admin, [self._partition.topic])
        if self._partition in topic.offline:
            raise UnavailableError(f"Kafka at {self._settings.brokers} has no leader for {self._partition}")
        first = cluster.list_offsets(self._admin, [self._partition], cluster.EARLIEST)[self._partition]
        end = cluster.list_offsets(self._admin, [self._partition], cluster.LATEST)[self._partition]
        return topic.id, first.offset, end.leader_epoch

    def _start_again(self) -> None:
        log.info(
            "writing the journal again in full, as it may have lost records", topic=self._partition.topic
        )
        self._log_written = self._log_seen
        self._producer.purge()
        self._producer.poll(0)
        self._producer = clients.make_producer(self._settings, _PRODUCER)  # The old one knows the old leader.
        self._written, self._failures, self._failed_at = {}, {}, -math.inf
        self._unsent_notes, self._queued_bytes = set(self._notes), 0

    def _forgotten_pages(self, entries: Iterable[bytes]) -> dict[str, Page]:
        return {f"{self._store}!{xxh3_128_hexdigest(e)}": ForgottenPage(FORMAT, forgotten=e) for e in entries}

    def _has_room(self) -> bool:
        return len(self._producer) < _MOST_QUEUED and self._queued_bytes < _MOST_QUEUED_BYTES

    def _forget(self, entry: StoredExperiment, page: Page) -> None:
        self._written.pop(entry.uid, None)
        self._note(f"{self._store}/{entry.uid}", page)

    def _note(self, key: str, page: Page) -> None:
        self._notes[key] = page
        self._unsent_notes.add(key)

    def _send_entry(self, entry: StoredExperiment, before: StoredExperiment | None) -> None:
        key = f"{self._store}/{entry.uid}"
        self._written[entry.uid] = entry
        self._notes.pop(key, None)
        self._unsent_notes.discard(key)
        epochs, known = entry.history.epochs, before.history.epochs if before else ()
        for at, part, text in epoch_records(epochs, len(known) if epochs[: len(known)] == known else 0):
            if not self._has_room():
                if entry.uid in self._written:
                    self._written[entry.uid] = replace(with_epochs(entry, epochs[:at]), stamp="")
                return
            self._send(f"{key}/{part}", text, uid=entry.uid)
        self._send(key, msgspec.json.encode(Page(FORMAT, without_epochs(entry), len(epochs))), uid=entry.uid)

    def _send(self, key: str, text: bytes | None, *, uid: int | None = None) -> None:
        page_key = "/".join(key.split("/")[:2])
        records = records_of(key, text)
        names, awaited = set(records), set(records)
        if key not in records or key in self._pieces:
            self._pieces.setdefault(key, set()).update(names - {key})
            self._last_sent[key] = awaited

        def delivered(name: str, size: int, error: object, _: object = None) -> None:
            self._queued_bytes -= size
            if error is None:
                awaited.remove(name)
                if not awaited and self._last_sent.get(key) is awaited:  # Only now may the older value go.
                    older, self._pieces[key] = self._pieces[key] - names, self._pieces[key] & names
                    for piece in older:
                        self._send(piece, None)
                if not awaited and key == page_key and (uid is None or uid in self._written):
                    self._failures.pop(page_key, None)
                return
            if page_key in self._notes:
                self._unsent_notes.add(page_key)
            elif uid is not None:
                self._written.pop(uid, None)
            else:
                return
            cause = clients.explain(self._settings, error)
            self._failures[page_key] = f"the topic {self._partition.topic} cannot be written: {cause}"
            self._failed_at = time.monotonic()

        for name, value in records.items():
            self._queued_bytes += (size := len(value or b""))
            note = partial(delivered, name, size)
            try:
                self._producer.produce(self._partition.topic, value, name, partition=0, on_delivery=note)
            except (KafkaException, BufferError) as error:
                note(error)
