"""The thread that sends lists of events whose callers wait until Kafka has stored them.

It sends all the lists that are waiting in one round, so they share Kafka's round trips.
"""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from time import monotonic

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from trackstop_allocator.background import start_thread
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import InvalidInputError, UnavailableError
from trackstop_allocator.events.producer import Complaints, open_producer
from trackstop_allocator.events.records import Record

PATIENCE = 5.0
"""Seconds that a list may wait for Kafka."""
MAX_WAITING_LISTS = 1_000
"""Each holds a connection of the sidecar's, and most of those must stay free for assignments."""
MAX_WAITING_BYTES = 16_000_000

_IDLE_INTERVAL = 0.2
_PROBE_SECONDS = 1.0
_PRODUCER_DEFAULTS = {"queue.buffering.max.messages": 0}  # No limit, as MAX_WAITING_BYTES is one.


class _Batch:
    """One caller's list."""

    def __init__(self, records: Sequence[Record]) -> None:
        self.records = records
        self.size = sum([len(record.value) for record in records])
        self.give_up_at = monotonic() + PATIENCE
        self.stored = 0
        self.fault: str | None = None
        self.done: Future[None] = Future()
        self.done.set_running_or_notify_cancel()  # A caller that stops waiting cancels nothing.

    def on_delivery(self, error: KafkaError | None, _: Message) -> None:
        if error is None:
            self.stored += 1
        else:
            self.fault = self.fault or error.str()


class Sender:
    """Once Kafka has missed a deadline, lists are refused at once until it answers a probe."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.outcomes = Counter({"stored": 0, "failed": 0})
        """Events, by what their caller was told."""
        self.started: Future[None] = Future()
        """Fails with InvalidInputError if Kafka's client refuses the settings."""
        self._settings = settings
        self._batches: SimpleQueue[_Batch | None] = SimpleQueue()
        self._bytes_in = self._bytes_out = 0
        self._is_away = False
        self._closing = False
        self._complaints = Complaints()
        self.thread = start_thread("sender", self._run)

    def submit(self, records: Sequence[Record]) -> Future[None]:
        """Never blocks. The future fails with UnavailableError unless Kafka has stored every record."""
        batch = _Batch(records)
        if self._closing:
            self._fail(batch, "the allocator is closing")
        elif self._is_away:
            self._fail(batch, "it does not answer")
        elif (
            self._batches.qsize() >= MAX_WAITING_LISTS or self._bytes_in - self._bytes_out > MAX_WAITING_BYTES
        ):
            self._fail(batch, "too many are waiting for it")
        else:
            self._bytes_in += batch.size
            self._batches.put(batch)
        return batch.done

    def close(self) -> None:
        self._closing = True
        self._batches.put(None)

    def _run(self) -> None:
        try:
            # Success promises that Kafka has the events, so no option may weaken the acknowledgements.
            producer = open_producer(self._settings, _PRODUCER_DEFAULTS, acks="all")
        except InvalidInputError as error:
            self.started.set_exception(error)
            return
        self.started.set_result(None)
        while not self._closing or not self._batches.empty():
            if batches := self._take_waiting():
                self._send(producer, batches)
            elif self._is_away and not self._closing:
                self._probe(producer)
            producer.poll(0)

    def _take_waiting(self) -> list[_Batch]:
        taken = []
        with suppress(Empty):
            taken.append(self._batches.get(timeout=_IDLE_INTERVAL))
            while not self._batches.empty():
                taken.append(self._batches.get())
        return [batch for batch in taken if batch]

    def _send(self, producer: Producer, batches: list[_Batch]) -> None:
        if not self._is_away:
            for batch in batches:
                self._produce(producer, batch)
            if producer.flush(max(0, batches[0].give_up_at - monotonic())):
                self._is_away = True
                for batch in batches:
                    batch.fault = batch.fault or f"no answer in {PATIENCE:g} s"
                producer.purge()  # The callers will send them again.
        for batch in batches:
            self._bytes_out += batch.size
            if batch.stored == len(batch.records):
                self.outcomes["stored"] += batch.stored
                batch.done.set_result(None)
            else:
                self._fail(batch, batch.fault or "it does not answer")

    def _produce(self, producer: Producer, batch: _Batch) -> None:
        settings, on_delivery = self._settings, batch.on_delivery
        try:
            for record in batch.records:
                producer.produce(record.topic_in(settings), record.value, on_delivery=on_delivery)
        except (KafkaException, BufferError) as error:
            batch.fault = error.args[0].str() if isinstance(error, KafkaException) else str(error)

    def _probe(self, producer: Producer) -> None:
        with suppress(KafkaException):
            producer.list_topics(self._settings.conversions_topic, timeout=_PROBE_SECONDS)
            self._is_away = False

    def _fail(self, batch: _Batch, cause: str) -> None:
        self.outcomes["failed"] += len(batch.records)
        self._complaints.warn("events are being refused", cause)
        batch.done.set_exception(UnavailableError(f"Kafka has not stored all the events: {cause}"))
