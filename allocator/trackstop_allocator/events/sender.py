"""The thread that sends lists of events whose callers wait until Kafka has stored them.

It sends all the lists that are waiting in one round, so they share Kafka's round trips.
"""

from collections import Counter
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from threading import Lock
from time import monotonic

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from trackstop_allocator.background import take_all
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError
from trackstop_allocator.events.producer import ProducerThread, cause_of
from trackstop_allocator.events.records import Records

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


class _Batch:
    """One caller's list."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self.size = sum(map(len, records.exposures)) + sum(map(len, records.conversions))
        self.give_up_at = monotonic() + PATIENCE
        self.fault: str | None = None
        self.done: Future[None] = Future()
        self.done.set_running_or_notify_cancel()  # A caller that stops waiting cancels nothing.


class Sender(ProducerThread):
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
            batch.fault = cause_of(error)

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
