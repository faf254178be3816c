"""The thread that publishes events for which nobody waits: exposures, and what `track` is given."""

from collections import Counter, deque
from collections.abc import Mapping
from logging import WARNING
from threading import Event
from time import monotonic, time_ns

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from msgspec import Struct, json

from trackstop_allocator.assignment import Assignment
from trackstop_allocator.background import log
from trackstop_allocator.common.fields import read_covariates
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.common.keys import ASSIGNMENT
from trackstop_allocator.events.producer import ProducerThread
from trackstop_allocator.events.records import Records
from trackstop_allocator.plans.gates import Visit
from trackstop_allocator.sticky.cache import Cache

MAX_PUBLISHER_BYTES = 8_000_000
FLUSH_SECONDS = 3.0

_RECENT_USERS = 65_536
_HAND_OVER_INTERVAL = 0.02
_PRESENT = bytes(ASSIGNMENT.size)
_PUBLISHER_DEFAULTS = {
    "message.timeout.ms": 0,  # A late event still counts, so none is given up on.
    "queue.buffering.max.messages": 5_000,  # The rest wait here, where their size is known.
}


class _Record(Struct, gc=False):
    topic: str
    key: str | None
    value: bytes


class Publisher(ProducerThread):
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
