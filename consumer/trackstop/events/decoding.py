"""Turns Kafka records, and the lines of a log, into events."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import msgspec

from trackstop import clock
from trackstop.events import framing
from trackstop.events.compiled import DECLINED, Shortcut, compile_layout
from trackstop.events.framing import ALWAYS_WITHIN_LIMITS, unwrap
from trackstop.events.mapping import NATIVE, Kind, Layout, TopicMapping, preset
from trackstop.events.reading import read_event
from trackstop.events.registry import RegistryReader
from trackstop.model.events import Conversion, Event, Exposure, Rejected
from trackstop.model.units import MILLISECOND, Micros
from trackstop_allocator.common.settings import CONVERSIONS_TOPIC, EXPOSURES_TOPIC, KafkaSettings

if TYPE_CHECKING:
    from confluent_kafka import Message

_whole_json = msgspec.json.Decoder(msgspec.Raw).decode


def native_topic(kind: Kind) -> Layout:
    """A topic of ours alone, whose name says what a record with no `type` is."""
    return replace(preset(NATIVE), unnamed=kind, shared=False)


def native_log() -> Layout:
    """A file of native events of every kind."""
    return replace(preset(NATIVE), kind_from_fields=True, shared=False)


class JsonReader:
    """Reads JSON in one layout."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._shortcut = compile_layout(layout)

    def outcomes(self, line: bytes, now: Micros) -> list[Event | Rejected | None]:
        """What became of a line of a log, or of each event in a batch. A missing time is `now`."""
        found = self._outcome(line, now)
        if not isinstance(found, list):
            return [found]
        inner = (self._outcome(event, now) for event in found)
        return [_nested_batch() if isinstance(outcome, list) else outcome for outcome in inner]

    def read(self, data: bytes, now: Micros, record: Any, time_of: Callable[[Any], Micros]) -> Any:
        return _released(self.read_record(data, now, record, time_of))

    def read_record(
        self, data: bytes, now: Micros, record: Any, time_of: Callable[[Any], Micros]
    ) -> Event | list[bytes] | None:
        """The event, or the JSON of each event in a batch. Raises Rejected.

        `time_of(record)` stands in for a missing time.
        """
        if not data.startswith(b"{"):
            data = framing.unframe(data)
        if len(data) > ALWAYS_WITHIN_LIMITS:
            framing.check_limits(data)
        try:
            return self._shortcut(data, now, record, time_of)
        except DECLINED:
            inner = unwrap(self.layout, data)
        if isinstance(inner, list):
            return inner or None
        if inner is not None:
            data = inner
            try:
                return self._shortcut(data, now, record, time_of)
            except DECLINED:
                pass
        document = framing.parse_object(data)
        if self.layout.cloudevents:
            document = framing.with_plain_data(document)
        return read_event(self.layout, document, time_of(record), now)

    def _outcome(self, data: bytes, now: Micros) -> Event | list[bytes] | Rejected | None:
        try:
            return self.read_record(data, now, record=now, time_of=int)
        except Rejected as rejection:
            return rejection


class BatchPart:
    """One event of a batch, standing in for a Kafka record of its own at the batch's offset."""

    def __init__(self, batch: "Message", event: bytes) -> None:
        self._batch = batch
        self._event = event

    def value(self) -> bytes:
        return self._event

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)


class Decoder:
    """Reads each topic as the mapping says. `kafka` names the two default topics, if they were renamed."""

    def __init__(self, mapping: TopicMapping, kafka: KafkaSettings | None = None) -> None:
        exposures = kafka.exposures_topic if kafka else EXPOSURES_TOPIC
        conversions = kafka.conversions_topic if kafka else CONVERSIONS_TOPIC
        layouts: dict[str | None, Layout] = {None: preset(NATIVE)}
        if exposures != conversions:
            layouts |= {exposures: native_topic("exposure"), conversions: native_topic("conversion")}
        layouts.update(mapping.layouts.items())
        self._compile(layouts)
        formats = sorted({name for layout in layouts.values() for name in layout.registry_formats})
        self._registry = RegistryReader(mapping.registry, formats) if formats else None

    @cached_property
    def with_properties(self) -> "Decoder":
        """A slower one, whose conversions have their `properties`."""
        other = copy(self)
        other._compile(
            {topic: replace(each.layout, reads_properties=True) for topic, each in self._readers.items()}
        )
        return other

    def _compile(self, layouts: dict[str | None, Layout]) -> None:
        self._readers = {topic: JsonReader(layout) for topic, layout in layouts.items()}
        self._shortcuts: dict[str | None, Shortcut] = {
            topic: compile_layout(layout)
            for topic, layout in layouts.items()
            if not layout.registry_formats and not layout.cloudevents
        }

    def decode(self, message: "Message", now: Micros) -> Exposure | Conversion | None:
        return _released(self.read(message, now))

    def read(self, message: "Message", now: Micros) -> "Event | list[Message] | None":
        """The record's event, or None for a record of some other kind on a shared topic.

        A batch gives a list of records, each to be read, or rejected, by itself. None of them is a batch.

        Raises Rejected for a record that cannot be used, and UnavailableError while a Schema Registry
        cannot be asked. Only the first record of each schema blocks, on that registry.
        """
        data = message.value() or b""
        topic = message.topic()
        shortcut = self._shortcuts.get(topic)
        if shortcut is not None:
            if len(data) > ALWAYS_WITHIN_LIMITS:
                framing.check_limits(data)
            try:
                return shortcut(data, now, message, _record_time)
            except DECLINED:
                pass
        reader = self._readers.get(topic)
        if reader is None:
            reader = self._readers[topic] = self._readers[None]
            self._shortcuts[topic] = self._shortcuts[None]
        if reader.layout.registry_formats or reader.layout.cloudevents:
            found = self._open(reader, message, data, now)
        else:
            found = reader.read_record(data, now, message, _record_time)
        if not isinstance(found, list):
            return found
        if isinstance(message, BatchPart):
            raise _nested_batch()
        return [cast("Message", BatchPart(message, event)) for event in found]

    def outcomes(self, message: "Message", now: Micros) -> "list[tuple[Message, Event | Rejected | None]]":
        """What became of the record, or of each record in its batch. For callers that need no speed."""
        try:
            found = self.read(message, now)
        except Rejected as rejection:
            return [(message, rejection)]
        if isinstance(found, list):
            return [pair for part in found for pair in self.outcomes(part, now)]
        return [(message, found)]

    def _open(
        self, reader: JsonReader, message: "Message", data: bytes, now: Micros
    ) -> Event | list[bytes] | None:
        """Reads a record whose headers matter."""
        framing.check_size(data)
        layout = reader.layout
        try:
            headers: Any = message.headers()
        except (ValueError, SystemError):
            raise Rejected("malformed", "the name of a header is not valid UTF-8") from None
        attributes = framing.cloudevent_attributes(headers) if layout.cloudevents else {}
        if "type" in attributes and layout.kind_of(attributes["type"]) is None:
            return None  # Its data may be in any format, or absent.
        document = None
        if self._registry and layout.registry_formats:
            document = self._registry.read(message.topic() or "", data, headers, layout.registry_formats)
        if document is None:
            if "type" not in attributes:
                return reader.read_record(data, now, message, _record_time)
            data = framing.unframe(data) or b"{}"
            try:
                structured = msgspec.json.encode({**attributes, "data": _whole_json(data)})
            except DECLINED:
                document = framing.parse_object(data)
            else:
                return reader.read_record(structured, now, message, _record_time)
        if "type" in attributes:
            document = {**attributes, "data": document}
        return read_event(layout, document, _record_time(message), now)


def _released(found: object) -> Exposure | Conversion | None:
    if isinstance(found, Conversion) and found.value_problem:
        raise Rejected("bad_value", found.value_problem, found.experiment)
    return found if isinstance(found, Exposure | Conversion) else None


def _nested_batch() -> Rejected:
    return Rejected("malformed", "a batch holds another batch")


def _record_time(message: "Message") -> Micros:
    milliseconds = message.timestamp()[1]
    return milliseconds * MILLISECOND if milliseconds > 0 else clock.now()
