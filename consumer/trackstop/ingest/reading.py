"""Decodes records and adds their events to a batch."""

from collections.abc import Iterable
from typing import NamedTuple

from confluent_kafka import Message

from trackstop.events.decoding import Decoder
from trackstop.model.events import Exposure, Rejected
from trackstop.model.units import Micros
from trackstop.store.batch import Batch
from trackstop.store.operations import Encoder


class Read(NamedTuple):
    times: list[Micros]
    """Of every event, whoever it was for."""
    skipped: int
    rejected: list[tuple[Message, Rejected]]


def read_records(records: Iterable[Message], decoder: Decoder, encoder: Encoder, batch: Batch) -> Read:
    """Raises UnavailableError if a schema registry is needed and is down."""
    decode, exposure, conversion, now = decoder.decode, encoder.exposure, encoder.conversion, encoder.now
    times: list[Micros] = []
    rejected = []
    skipped = 0
    for record in records:
        try:
            event = decode(record, now)
            if event is None:
                skipped += 1
                continue
            if not (exposure(event, batch) if isinstance(event, Exposure) else conversion(event, batch)):
                skipped += 1
            times.append(event.ts)
        except Rejected as refusal:
            rejected.append((record, refusal.with_traceback(None)))
    return Read(times, skipped, rejected)
