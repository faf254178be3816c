"""A Kafka producer that reports its faults through our log."""

from collections.abc import Mapping
from logging import WARNING
from time import monotonic
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from trackstop_allocator.background import log
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import InvalidInputError

_WARNING_INTERVAL = 60.0
_DEFAULTS = {
    "client.id": "trackstop-allocator",
    "reconnect.backoff.max.ms": 1_000,
    # A dead or frozen broker then costs seconds, and not minutes.
    "socket.timeout.ms": 10_000,
    "socket.connection.setup.timeout.ms": 5_000,
    "topic.metadata.refresh.interval.ms": 10_000,
    "log_level": 0,  # Its own lines are not JSON; `error_cb` tells of the same faults.
}


class ThrottledWarnings:
    """Logs each kind of warning at most once a minute."""

    def __init__(self) -> None:
        self._next_at: dict[str, float] = {}

    def warn(self, event: str, cause: str) -> None:
        if monotonic() >= self._next_at.get(event, 0):
            self._next_at[event] = monotonic() + _WARNING_INTERVAL
            log(WARNING, event, cause=cause)


def open_producer(settings: KafkaSettings, defaults: Mapping[str, Any], **fixed: Any) -> Producer:
    """The operator's options win over `defaults`, and `fixed` over them. Raises InvalidInputError.

    Keep it in a local variable of its thread: freeing it in a forked child would wait for ever.
    """
    warnings = ThrottledWarnings()

    def on_error(error: KafkaError) -> None:
        warnings.warn(f"Kafka at {settings.brokers} is not available", error.str())

    config = settings.client_config({**_DEFAULTS, **defaults})
    try:
        return Producer(config | {"error_cb": on_error} | fixed)
    except (KafkaException, TypeError, ValueError) as error:
        cause = error.args[0].str() if isinstance(error, KafkaException) else str(error)
        for value in settings.options.values():  # Any of them may be a secret.
            cause = cause.replace(f'"{value}"', '"..."')
        raise InvalidInputError(f"Kafka's client refuses its settings: {cause}") from None
