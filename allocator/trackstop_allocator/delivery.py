"""The threads that take events to Kafka.

Nobody waits for the `Publisher`, which carries exposures and what `track` is given. The `Sender`'s callers
wait until Kafka has stored their lists. It sends all that are waiting in one round, to share round trips.
"""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import suppress
from logging import WARNING
from queue import SimpleQueue
from threading import Event, Lock
from time import monotonic, time_ns
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from msgspec import Struct, json

from trackstop_allocator.assignment import Assignment
from trackstop_allocator.background import ThrottledWarnings, log, start_thread, take_all
from trackstop_allocator.common.fields import read_covariates
from trackstop_allocator.common.keys import ASSIGNMENT
from trackstop_allocator.common.settings import KafkaSettings
from trackstop_allocator.errors import InvalidInputError, UnavailableError
from trackstop_allocator.events import Records
from trackstop_allocator.plans.gates import Visit
from trackstop_allocator.sticky import Cache

_DEFAULTS = {
    "client.id": "trackstop-allocator",
    "reconnect.backoff.max.ms": 1_000,
    # A dead or frozen broker then costs seconds, and not minutes.
    "socket.timeout.ms": 10_000,
    "socket.connection.setup.timeout.ms": 5_000,
    "topic.metadata.refresh.interval.ms": 10_000,
    "log_level": 0,  # Its own lines are not JSON; `error_cb` tells of the same faults.
}

MAX_PUBLISHER_BYTES = 8_000_000
FLUSH_SECONDS = 3.0

_RECENT_USERS = 65_536
_HAND_OVER_INTERVAL = 0.02
_PRESENT = bytes(ASSIGNMENT.size)
_PUBLISHER_DEFAULTS = {
    "message.timeout.ms": 0,  # A late event still counts, so none is given up on.
    "queue.buffering.max.messages": 5_000,  # The rest wait here, where their size is known.
}

PATIENCE = 5.0
"""Seconds that a list may wait for Kafka."""
MAX_WAITING_LISTS = 1_000
"""Each holds a connection of the sidecar's, and most of those must stay free for assignments."""
MAX_SENDER_BYTES = 16_000_000

_AWAY = "it does not answer"
_IDLE_INTERVAL = 0.2
_PROBE_SECONDS = 1.0
_SENDER_DEFAULTS = {"queue.buffering.max.messages": 0}  # No limit, as MAX_SENDER_BYTES is one.
_SENDER_FIXED = {
    "acks": "all",  # Success promises that Kafka has the events, so no option may weaken this.
    "delivery.report.only.error": True,  # A call for each stored record would double the cost.
}


class _ProducerThread(ABC):
    """Owns one producer. The operator's options win over `defaults`, and `fixed` over them."""

    def __init__(self, name: str, settings: KafkaSettings, defaults: dict[str, Any], **fixed: Any) -> None:
        self.started: Future[None] = Future()
        """Fails with InvalidInputError if Kafka's client refuses the settings."""
        self._settings = settings
        self._warnings = ThrottledWarnings()
        self.thread = start_thread(name, lambda: self._start(_DEFAULTS | defaults, fixed))

    @abstractmethod
    def _run(self, producer: Producer) -> None:
        """Keep `producer` in local variables: freeing it in a forked child would wait for ever."""

    def _start(self, defaults: dict[str, Any], fixed: dict[str, Any]) -> None:
        try:
            producer = _open_producer(self._settings, defaults, fixed | {"error_cb": self._on_error})
        except InvalidInputError as error:
            self.started.set_exception(error)
        else:
            self.started.set_result(None)
            self._run(producer)

    def _on_error(self, error: KafkaError) -> None:
        self._warnings.warn(f"Kafka at {self._settings.brokers} is not available", error.str())


def _open_producer(settings: KafkaSettings, defaults: dict[str, Any], fixed: dict[str, Any]) -> Producer:
    config = settings.client_config(defaults)
    try:
        return Producer(config | fixed)
    except (KafkaException, TypeError, ValueError) as error:
        cause = _cause_of(error)
        for value in settings.options.values():  # Any of them may be a secret.
            cause = cause.replace(f'"{value}"', '"..."')
        raise InvalidInputError(f"Kafka's client refuses its settings: {cause}") from None


def _cause_of(error: Exception) -> str:
    return str(error.args[0].str() if isinstance(error, KafkaException) else error)


class _Record(Struct, gc=False):
    topic: str
    key: str | None
    value: bytes


class Publisher(_ProducerThread):
    """Events wait in memory while Kafka is away. Past MAX_PUBLISHER_BYTES they are dropped and counted."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.outcomes = Counter({"delivered": 0, "dropped": 0})
        self._recent = Cache(_RECENT_USERS)
        self._waiting: deque[_Record] = deque()
        self._bytes_in = self._bytes_out = 0
        self._closing = Event()
        super().__init__("publisher", settings, _PUBLISHER_DEFAULTS, on_delivery=self._on_delivery)

    def expose(self, uid: int, visit: Visit, answer: Assignment) -> None:
        """Never blocks. Only a user's first exposure counts, so recent repeats are left out."""
        _, is_repeat = self._recent.get(uid, visit.user_hash)
        if is_repeat:
            return
        event = {
            "type": "exposure",
            "experiment": answer.experiment,
            "user": visit.user,
            "arm": answer.arm,
            "epoch": answer.epoch,
            "ts": time_ns() // 1_000,
        }
        if answer.segment is not None:
            event["segment"] = answer.segment
        if isinstance(visit.covariates, Mapping):
            event["covariates"] = read_covariates(visit.covariates)
        key = f"{answer.experiment}:{answer.segment or ''}"
        if self._queue(_Record(self._settings.exposures_topic, key, json.encode(event))):
            self._recent.put(uid, visit.user_hash, _PRESENT, confirmed=True)

    def publish(self, records: Records) -> None:
        """Never blocks."""
        for topic, values in records.by_topic(self._settings):
            for value in values:
                self._queue(_Record(topic, None, value))

    def close(self) -> None:
        self._closing.set()

    def _queue(self, record: _Record) -> bool:
        """Returns whether the record was taken."""
        if self._closing.is_set():
            self._drop("the allocator is closed")
            return False
        if self._bytes_in - self._bytes_out > MAX_PUBLISHER_BYTES:
            self._drop("too many are waiting for Kafka")
            return False
        size = _size(record)
        self._bytes_in += size  # With no call inside it, no other thread can cut into this line.
        self._waiting.append(record)
        return True

    def _run(self, producer: Producer) -> None:
        while not self._closing.wait(_HAND_OVER_INTERVAL):
            self._hand_over(producer)
        give_up_at = monotonic() + FLUSH_SECONDS
        while (self._waiting or len(producer)) and monotonic() < give_up_at:
            self._hand_over(producer)
            producer.flush(_HAND_OVER_INTERVAL)
        if left := len(self._waiting) + len(producer):
            log(WARNING, "events were not delivered before the end", count=left)

    def _hand_over(self, producer: Producer) -> None:
        producer.poll(0)
        while self._waiting:
            record = self._waiting[0]
            try:
                producer.produce(record.topic, key=record.key, value=record.value)
            except BufferError:
                return
            except KafkaException as error:
                self._drop(str(error))
            self._waiting.popleft()
            self._bytes_out += _size(record)

    def _on_delivery(self, error: KafkaError | None, _: Message) -> None:
        if error:
            self._drop(error.str())
            self._recent.unconfirm()
        else:
            self.outcomes["delivered"] += 1

    def _drop(self, cause: str) -> None:
        self.outcomes["dropped"] += 1
        self._warnings.warn("events are being dropped", cause)


def _size(record: _Record) -> int:
    return len(record.key or "") + len(record.value) + 160  # With Python's own share.


class _Batch:
    """One caller's list."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self.size = sum(map(len, records.exposures)) + sum(map(len, records.conversions))
        self.give_up_at = monotonic() + PATIENCE
        self.fault: str | None = None
        self.done: Future[None] = Future()
        self.done.set_running_or_notify_cancel()  # A caller that stops waiting cancels nothing.


class Sender(_ProducerThread):
    """Once Kafka has missed a deadline, lists are refused at once until it answers a probe."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.outcomes = Counter({"stored": 0, "failed": 0})
        """Events, by what their caller was told."""
        self._batches: SimpleQueue[_Batch | None] = SimpleQueue()
        self._bytes_in = self._bytes_out = 0
        self._refused: dict[object, str] = {}
        """The records of this round that Kafka did not store, each with the cause."""
        self._is_away = False
        self._closing = False
        self._lock = Lock()
        super().__init__("sender", settings, _SENDER_DEFAULTS, on_delivery=self._on_failure, **_SENDER_FIXED)

    def submit(self, records: Records) -> Future[None]:
        """Never blocks. The future fails with UnavailableError unless Kafka has stored every record."""
        batch = _Batch(records)
        with self._lock:  # Nothing may be queued once the thread has seen that it is closing.
            if cause := self._cause_to_refuse():
                self._fail(batch, cause)
            else:
                self._bytes_in += batch.size
                self._batches.put(batch)
        return batch.done

    def close(self) -> None:
        with self._lock:
            self._closing = True
        self._batches.put(None)

    def _cause_to_refuse(self) -> str | None:
        if self._closing:
            return "the allocator is closed"
        if self._is_away:
            return _AWAY
        if self._batches.qsize() >= MAX_WAITING_LISTS or self._bytes_in - self._bytes_out > MAX_SENDER_BYTES:
            return "too many are waiting for it"
        return None

    def _run(self, producer: Producer) -> None:
        while not self._closing or not self._batches.empty():
            if batches := [batch for batch in take_all(self._batches, wait=_IDLE_INTERVAL) if batch]:
                self._send(producer, batches)
            elif self._is_away and not self._closing:
                self._probe(producer)
            producer.poll(0)

    def _send(self, producer: Producer, batches: list[_Batch]) -> None:
        """One round. A record is stored if the producer holds none any more, and has reported no failure."""
        fault = _AWAY if self._is_away else None
        self._refused.clear()
        if fault is None:
            for batch in batches:
                self._produce(producer, batch)
            if producer.flush(max(0, batches[0].give_up_at - monotonic())):
                self._is_away, fault = True, f"no answer in {PATIENCE:g} s"
                producer.purge()  # The callers will send them again.
        for batch in batches:
            self._bytes_out += batch.size
            if cause := fault or batch.fault or self._refusal_of(batch.records):
                self._fail(batch, cause)
            else:
                self.outcomes["stored"] += len(batch.records)
                batch.done.set_result(None)

    def _produce(self, producer: Producer, batch: _Batch) -> None:
        produce = producer.produce
        try:
            for topic, values in batch.records.by_topic(self._settings):
                for value in values:
                    produce(topic, value)
        except (KafkaException, BufferError) as error:
            batch.fault = _cause_of(error)

    def _on_failure(self, error: KafkaError | None, message: Message) -> None:
        if error is not None:
            self._refused[message.value()] = error.str()

    def _refusal_of(self, records: Records) -> str | None:
        values = (*records.exposures, *records.conversions) if self._refused else ()
        return next((self._refused[value] for value in values if value in self._refused), None)

    def _probe(self, producer: Producer) -> None:
        with suppress(KafkaException):
            producer.list_topics(self._settings.conversions_topic, timeout=_PROBE_SECONDS)
            self._is_away = False

    def _fail(self, batch: _Batch, cause: str) -> None:
        self.outcomes["failed"] += len(batch.records)
        self._warnings.warn("events are being refused", cause)
        batch.done.set_exception(UnavailableError(f"Kafka has not stored all the events: {cause}"))
