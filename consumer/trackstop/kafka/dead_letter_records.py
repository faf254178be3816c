"""Dead letters: what they say, and the records that replay them."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, cast

import msgspec
from confluent_kafka import Message

from trackstop.events.decoding import Decoder
from trackstop.events.fields import to_unix
from trackstop.events.mapping import TopicMapping
from trackstop.events.placement import place
from trackstop.kafka.publishing import Outgoing
from trackstop.model.events import Conversion, Event, Exposure, Rejected
from trackstop.model.experiment import Experiment
from trackstop.model.units import MILLISECOND, Micros
from trackstop_allocator.common.kafka_settings import KafkaSettings

_NOTE = "trackstop-"


class DeadLetter:
    """A dead letter. It also stands in for the record that was rejected, to the decoder."""

    def __init__(self, record: Message) -> None:
        pairs = list(cast("list[tuple[str, Any]]", record.headers() or []))
        notes = {
            name.removeprefix(_NOTE): (value or b"").decode(errors="replace")
            for name, value in pairs
            if name.startswith(_NOTE)
        }
        self._headers = [(name, value) for name, value in pairs if not name.startswith(_NOTE)]
        self._topic = notes.get("topic", "")
        self.key, self.value, self.timestamp = record.key, record.value, record.timestamp
        self.reason = notes.get("reason", "unknown")
        self.message = notes.get("message", "")
        self.partition, self.offset = (_number(notes.get(name, "")) for name in ("partition", "offset"))
        self.truncated = "truncated" in notes

    def topic(self) -> str:
        return self._topic

    def headers(self) -> list[tuple[str, Any]]:
        return self._headers


def read_letters(records: Iterable[Message], reason: str | None) -> Iterator[DeadLetter]:
    """Each once: a crash or a recount can reject a record a second time."""
    seen = set()
    for letter in map(DeadLetter, records):
        identity = hash((letter.topic(), letter.partition, letter.offset, letter.value()))
        if reason in (None, letter.reason) and identity not in seen:
            seen.add(identity)
            yield letter


@dataclass
class Replay:
    """Collects what to publish. A record that would only be rejected again is left where it is."""

    mapping: TopicMapping
    kafka: KafkaSettings
    now: Micros
    fixed: list[Outgoing] = field(default_factory=list)
    conversions: list[Outgoing] = field(default_factory=list)
    still_rejected: Counter[str] = field(default_factory=Counter)
    skipped: int = 0
    exposed: set[str] = field(default_factory=set)
    """The ids of those whose exposures are replayed."""

    def __post_init__(self) -> None:
        self._decode = Decoder(self.mapping, self.kafka).decode

    def add_letters(
        self, letters: Iterable[DeadLetter], experiment_named: Callable[[str], Experiment | None]
    ) -> None:
        for letter in letters:
            record = cast(Message, letter)
            try:
                if letter.truncated:
                    raise Rejected("too_large", "only its start was kept")
                event = self._decode(record, self.now)
                if isinstance(event, Exposure) and (experiment := experiment_named(event.experiment)):
                    place(experiment, event.arm, event.segment)
            except Rejected as rejection:
                self.still_rejected[rejection.reason] += 1
                continue
            if event is None:
                self.skipped += 1
                continue
            self.fixed.append(self._outgoing(record, event))
            if isinstance(event, Exposure):
                self.exposed.update(filter(None, (event.user, event.anonymous_id)))

    def add_conversions(self, records: Iterable[Message]) -> None:
        """Those users' conversions may have expired as orphans, which would make their arm look worse."""
        seen = set()
        for record in records:
            try:
                event = self._decode(record, self.now)
            except Rejected:
                continue
            wanted = isinstance(event, Conversion) and not self.exposed.isdisjoint(
                (event.user, event.anonymous_id)
            )
            if event and wanted and event not in seen:
                seen.add(event)
                self.conversions.append(self._outgoing(record, event))

    def _outgoing(self, record: Message, event: Event) -> Outgoing:
        """Native and on our own topics if possible, so that a shared topic's other readers see no repeat."""
        kafka = self.kafka
        if {kafka.exposures_topic, kafka.conversions_topic} & set(self.mapping.topics):
            headers = cast("list[tuple[str, Any]] | None", record.headers())
            ts = max(0, record.timestamp()[1]) * MILLISECOND
            return Outgoing(record.topic() or "", record.key(), record.value(), headers=headers, ts=ts)
        fields = {name: value for name, value in msgspec.structs.asdict(event).items() if value is not None}
        value = msgspec.json.encode({"type": type(event).__name__.lower(), **fields, "ts": to_unix(event.ts)})
        if isinstance(event, Exposure):
            return Outgoing(
                kafka.exposures_topic, f"{event.experiment}:{event.segment or ''}".encode(), value
            )
        return Outgoing(kafka.conversions_topic, event.user.encode(), value)


def _number(text: str) -> int | None:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else None
