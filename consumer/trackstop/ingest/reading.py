"""Decodes records and adds their events to a batch."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from confluent_kafka import Message

from trackstop.events.decoding import Decoder
from trackstop.model.events import Conversion, Exposure, Identify, Rejected
from trackstop.model.units import Micros
from trackstop.store import layout
from trackstop.store.batch import Batch
from trackstop.store.operations import Encoder


@dataclass
class Read:
    """What a run of records held, besides the operations."""

    times: list[Micros] = field(default_factory=list)
    """Of every event, whoever it was for."""
    skipped: int = 0
    rejected: list[tuple[Message, Rejected]] = field(default_factory=list)
    notes: dict[tuple[int, str], list[int]] = field(default_factory=lambda: defaultdict(list))
    """The offsets of rejected events and of those with a placeholder, by tally and kind of note."""


def read_records(
    records: Iterable[Message], decoder: Decoder, encoder: Encoder, batch: Batch, read: Read | None = None
) -> Read:
    """Raises UnavailableError if a schema registry is needed and is down."""
    decode, exposure, conversion, now = decoder.read, encoder.exposure, encoder.conversion, encoder.now
    read = read or Read()
    times = read.times
    for record in records:
        try:
            event = decode(record, now)
            if type(event) is Exposure:
                if not exposure(event, batch):
                    read.skipped += 1
                elif event.had_placeholder:
                    _note(read, encoder.entries[event.experiment].tally.id, layout.PLACEHOLDERS, record)
                times.append(event.ts)
            elif type(event) is Conversion:
                if not conversion(event, batch):
                    read.skipped += 1
                elif event.had_placeholder or event.value_problem:
                    _note_conversion(read, encoder, event, record)
                times.append(event.ts)
            elif type(event) is Identify:
                read.skipped += not encoder.identify(event, batch)
                times.append(event.ts)
            elif type(event) is list:
                read_records(event, decoder, encoder, batch, read)
            else:
                read.skipped += 1
        except Rejected as refusal:
            _note_refusal(read, encoder, refusal.with_traceback(None), record)
    return read


def _note(read: Read, tally: int, kind: str, record: Message) -> None:
    read.notes[tally, kind].append(record.offset() or 0)


def _note_conversion(read: Read, encoder: Encoder, event: Conversion, record: Message) -> None:
    listeners = encoder.listeners(event.experiment, event.metric, event.user, event.anonymous_id)
    for listener in listeners:
        if listener.tally is listener.entry.tally:  # A rebuild makes its own notes.
            if event.had_placeholder:
                _note(read, listener.tally.id, layout.PLACEHOLDERS, record)
            if event.value_problem and listener.sums_values:
                _note(read, listener.tally.id, "bad_value", record)
    if event.value_problem and any(listener.sums_values for listener in listeners):
        read.rejected.append((record, Rejected("bad_value", event.value_problem, event.experiment)))


def _note_refusal(read: Read, encoder: Encoder, refusal: Rejected, record: Message) -> None:
    read.rejected.append((record, refusal))
    if entry := encoder.entries.get(refusal.experiment or ""):
        _note(read, entry.tally.id, refusal.reason, record)
    elif refusal.reason == "placeholder_id" and not refusal.experiment:
        for listener in encoder.listeners(None, refusal.metric):
            if listener.tally is listener.entry.tally:
                _note(read, listener.tally.id, refusal.reason, record)
