"""A Kafka producer that reports its faults through our log."""

from abc import ABC, abstractmethod
from concurrent.futures import Future
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from trackstop_allocator.background import ThrottledWarnings, start_thread
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import InvalidInputError

_DEFAULTS = {
    "client.id": "trackstop-allocator",
    "reconnect.backoff.max.ms": 1_000,
    # A dead or frozen broker then costs seconds, and not minutes.
    "socket.timeout.ms": 10_000,
    "socket.connection.setup.timeout.ms": 5_000,
    "topic.metadata.refresh.interval.ms": 10_000,
    "log_level": 0,  # Its own lines are not JSON; `error_cb` tells of the same faults.
}


class ProducerThread(ABC):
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
        cause = cause_of(error)
        for value in settings.options.values():  # Any of them may be a secret.
            cause = cause.replace(f'"{value}"', '"..."')
        raise InvalidInputError(f"Kafka's client refuses its settings: {cause}") from None


def cause_of(error: Exception) -> str:
    return str(error.args[0].str() if isinstance(error, KafkaException) else error)
