"""Publishes records and makes sure that Kafka stored each one."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from msgspec import Struct

from trackstop.model.units import MILLISECOND, Micros
from trackstop_allocator.errors import UnavailableError

_DELIVERY_SECONDS = 45.0
_POLL_EVERY = 1_000


class Outgoing(Struct, frozen=True, gc=False):
    topic: str
    key: bytes | None
    value: bytes | None
    line: int = 0
    headers: list[tuple[str, Any]] | None = None
    ts: Micros | None = None


@dataclass
class Delivery:
    stored: int = 0
    too_large: list[int] = field(default_factory=list)
    """The lines whose records Kafka would not take."""


def publish(
    producer: Producer,
    records: Iterable[Outgoing],
    *,
    now: Micros,
    brokers: str,
    patience: float = _DELIVERY_SECONDS,
) -> Delivery:
    """Blocks until all are stored. Raises UnavailableError when one fails, or after `patience` idle seconds.

    Records without a time all get `now`, so that their order cannot put a conversion before its exposure.
    """
    delivery = Delivery()
    failures: list[str] = []

    def on_delivery(error: KafkaError | None, _: Message) -> None:
        if error is None:
            delivery.stored += 1
        elif not failures:
            failures.append(error.str())

    def stop_on_failure() -> None:
        if failures:
            producer.purge()
            raise UnavailableError(
                f"Kafka at {brokers} stored only {delivery.stored:,} records: {failures[0]}"
            )

    def wait_for_progress() -> None:
        before, deadline = delivery.stored, time.monotonic() + patience
        while len(producer) and delivery.stored == before and not failures:
            producer.poll(0.05)
            if time.monotonic() > deadline and delivery.stored == before:
                failures.append(f"no answer for {patience:g} s")
        stop_on_failure()

    def produce(record: Outgoing) -> bool:
        try:
            producer.produce(
                record.topic,
                record.value,
                record.key,
                on_delivery=on_delivery,
                timestamp=(record.ts or now) // MILLISECOND,
                headers=record.headers or [],
            )
        except BufferError:
            return False
        except KafkaException as error:
            if error.args[0].code() == KafkaError.MSG_SIZE_TOO_LARGE:
                delivery.too_large.append(record.line)
            else:
                failures.append(error.args[0].str())
                stop_on_failure()
        return True

    try:
        for index, record in enumerate(records):
            while not produce(record):
                wait_for_progress()
            if index % _POLL_EVERY == 0:
                producer.poll(0)
                stop_on_failure()
        while len(producer):
            wait_for_progress()
    finally:
        producer.flush(0 if failures else 5)  # A file that breaks off leaves its earlier lines sent.
    stop_on_failure()
    return delivery
