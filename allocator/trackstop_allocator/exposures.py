"""The thread that publishes exposures to Kafka, for apps that would rather send only conversions."""

from collections import Counter, deque
from concurrent.futures import Future
from logging import WARNING
from threading import Event
from time import monotonic, time_ns

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from msgspec import json

from trackstop_allocator.assignment import Assignment
from trackstop_allocator.background import log, start_thread
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.common.keys import ASSIGNMENT, hash_user
from trackstop_allocator.errors import InvalidInputError
from trackstop_allocator.sticky.cache import Cache

MAX_WAITING_BYTES = 8_000_000
FLUSH_SECONDS = 3.0

_RECENT_USERS = 65_536
_INTERVAL = 0.02
_COMPLAINT_INTERVAL = 60.0
_PRESENT = bytes(ASSIGNMENT.size)
_PRODUCER_DEFAULTS = {
    "client.id": "trackstop-allocator",
    "message.timeout.ms": 0,  # A late exposure still counts, so none is given up on.
    "queue.buffering.max.messages": 5_000,  # The rest wait here, where their size is known.
    "reconnect.backoff.max.ms": 1_000,
    "log_level": 0,  # Its own lines are not JSON; `error_cb` tells of the same faults.
}


class Publisher:
    def __init__(self, settings: KafkaSettings) -> None:
        self.outcomes = Counter({"delivered": 0, "dropped": 0})
        self.started: Future[None] = Future()
        """Fails with InvalidInputError if Kafka's client refuses the settings."""
        self._settings = settings
        self._recent = Cache(_RECENT_USERS)
        self._waiting: deque[tuple[str, bytes]] = deque()
        self._bytes_in = self._bytes_out = 0
        self._complain_at: dict[str, float] = {}
        self._closing = Event()
        self.thread = start_thread("exposures", self._run)

    def publish(self, uid: int, user: str, answer: Assignment) -> None:
        """Never blocks. Only a user's first exposure counts, so recent repeats are left out."""
        user_hash = hash_user(user)
        if self._recent.get(uid, user_hash)[1]:
            return
        if self._bytes_in - self._bytes_out > MAX_WAITING_BYTES:
            self._drop("too many are waiting for Kafka")
            return
        event = {
            "type": "exposure",
            "experiment": answer.experiment,
            "user": user,
            "arm": answer.arm,
            "epoch": answer.epoch,
            "ts": time_ns() // 1_000,
        }
        if answer.segment is not None:
            event["segment"] = answer.segment
        record = f"{answer.experiment}:{answer.segment or ''}", json.encode(event)
        size = _size(record)
        self._bytes_in += size  # With no call inside it, no other thread can cut into this line.
        self._waiting.append(record)
        self._recent.put(uid, user_hash, _PRESENT, confirmed=True)

    def close(self) -> None:
        self._closing.set()

    def _run(self) -> None:
        # Only this frame holds the producer: freeing it in a forked child would wait for ever on its threads.
        try:
            callbacks = {"error_cb": self._on_error, "on_delivery": self._on_delivery}
            producer = Producer(self._settings.client_config(_PRODUCER_DEFAULTS) | callbacks)
        except (KafkaException, TypeError, ValueError) as error:
            self.started.set_exception(InvalidInputError(self._refusal(error)))
            return
        self.started.set_result(None)
        while not self._closing.wait(_INTERVAL):
            self._hand_over(producer)
        give_up_at = monotonic() + FLUSH_SECONDS
        while (self._waiting or len(producer)) and monotonic() < give_up_at:
            self._hand_over(producer)
            producer.flush(_INTERVAL)
        if left := len(self._waiting) + len(producer):
            log(WARNING, "exposures were not delivered before the end", count=left)

    def _hand_over(self, producer: Producer) -> None:
        producer.poll(0)
        while self._waiting:
            key, value = record = self._waiting[0]
            try:
                producer.produce(self._settings.exposures_topic, key=key, value=value)
            except BufferError:
                return
            except KafkaException as error:
                self._drop(str(error))
            self._waiting.popleft()
            self._bytes_out += _size(record)

    def _on_delivery(self, error: KafkaError | None, _: Message) -> None:
        if error:
            self._drop(error.str())
            self._recent.doubt()
        else:
            self.outcomes["delivered"] += 1

    def _on_error(self, error: KafkaError) -> None:
        self._complain(f"Kafka at {self._settings.brokers} is not available", error.str())

    def _drop(self, cause: str) -> None:
        self.outcomes["dropped"] += 1
        self._complain("exposures are being dropped", cause)

    def _complain(self, event: str, cause: str) -> None:
        if monotonic() >= self._complain_at.get(event, 0):
            self._complain_at[event] = monotonic() + _COMPLAINT_INTERVAL
            log(WARNING, event, cause=cause)

    def _refusal(self, error: Exception) -> str:
        cause = error.args[0].str() if isinstance(error, KafkaException) else str(error)
        for value in self._settings.options.values():  # Any of them may be a secret.
            cause = cause.replace(f'"{value}"', '"..."')
        return f"Kafka's client refuses its settings: {cause}"


def _size(record: tuple[str, bytes]) -> int:
    return len(record[0]) + len(record[1]) + 160  # With Python's own share.
