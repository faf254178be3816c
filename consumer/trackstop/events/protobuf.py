"""Protobuf records as documents. Importing this needs the extra."""

import io
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Context, Decimal
from functools import cache
from typing import Any

import numpy as np
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer
from confluent_kafka.schema_registry.serde import SchemaId
from google.protobuf.empty_pb2 import Empty
from google.protobuf.message_factory import GetMessageClass

_Convert = Callable[[Any], Any]
_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)
_BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}


class ProtobufSchema:
    """Reads the messages of one schema, which the client must hold in the format `serialized`."""

    def __init__(self, client: SchemaRegistryClient, schema: Schema) -> None:
        self._client, self._schema = client, schema
        self._by_indexes: dict[tuple[int, ...], tuple[ProtobufDeserializer, _Convert]] = {}

    def read(self, data: bytes, context: Any, framed: bytes) -> Any:
        """`framed` starts with the schema's id, and then says which of its messages this is."""
        identity = SchemaId("PROTOBUF")
        identity.from_bytes(io.BytesIO(framed))
        indexes = tuple(identity.message_indexes or ())
        if indexes not in self._by_indexes:
            self._by_indexes[indexes] = self._reader(indexes)
        deserialize, convert = self._by_indexes[indexes]
        return convert(deserialize(data, context))

    def _reader(self, indexes: tuple[int, ...]) -> tuple[ProtobufDeserializer, _Convert]:
        # The deserializer wants a generated class, and has no public way to make one from the registry.
        resolver = ProtobufDeserializer(Empty, _BY_TOPIC, self._client)
        file, pool = resolver._get_parsed_schema(self._schema)
        descriptor = resolver._get_message_desc(pool, pool.FindFileByName(file.name), list(indexes))
        # With a client it copies the schema for every record, which only a schema's rules need.
        client = self._client if self._schema.rule_set else None
        return ProtobufDeserializer(GetMessageClass(descriptor), _BY_TOPIC, client), _message(descriptor)


def _message(descriptor: Any) -> _Convert:
    if descriptor.full_name in _WELL_KNOWN:
        return _WELL_KNOWN[descriptor.full_name]
    if descriptor.file.name == "google/protobuf/wrappers.proto":
        unwrapped = _single(descriptor.fields[0]) or _same
        return lambda wrapper: unwrapped(wrapper.value)

    @cache  # On first use, since a message may hold its own type.
    def fields() -> list[tuple[str, bool, _Convert | None]]:
        return [(f.name, f.has_presence and not f.has_default_value, _field(f)) for f in descriptor.fields]

    def document(message: Any) -> dict[str, Any]:
        """A field that cannot be told from its default has that value: a price of 0 is never sent."""
        found = {}
        for name, may_be_absent, convert in fields():
            if not may_be_absent or message.HasField(name):
                value = getattr(message, name)
                found[name] = convert(value) if convert else value
        return found

    return document


def _field(field: Any) -> _Convert | None:
    if not field.is_repeated:
        return _single(field)
    if field.message_type and field.message_type.GetOptions().map_entry:
        convert = _single(field.message_type.fields_by_name["value"]) or _same
        return lambda entries: {str(key): convert(entries[key]) for key in entries}
    each = _single(field)
    return (lambda items: [each(item) for item in items]) if each else list


def _single(field: Any) -> _Convert | None:
    if field.message_type:
        return _message(field.message_type)
    if field.enum_type:
        names = {value.number: value.name for value in reversed(field.enum_type.values)}
        return lambda number: names.get(number, number)
    if field.type == field.TYPE_FLOAT:  # 19.9, and not 19.899999618530273.
        return lambda number: float(str(np.float32(number)))
    return None


def _same(value: Any) -> Any:
    return value


def _struct(struct: Any) -> dict[str, Any]:
    fields = struct.fields
    return {name: _value(fields[name]) for name in fields}


def _list(items: Any) -> list[Any]:
    return [_value(item) for item in items.values]


def _value(value: Any) -> Any:
    kind = value.WhichOneof("kind")
    if kind == "struct_value":
        return _struct(value.struct_value)
    if kind == "list_value":
        return _list(value.list_value)
    return None if kind in (None, "null_value") else getattr(value, kind)


def _decimal(number: Any) -> Decimal:
    if len(number.value) > 64:
        raise ValueError("a decimal is too long")
    return Decimal(int.from_bytes(number.value, signed=True)).scaleb(-number.scale, Context(prec=160))


_WELL_KNOWN: dict[str, _Convert] = {
    "google.protobuf.Timestamp": lambda time: _ORIGIN + timedelta(0, time.seconds, time.nanos // 1_000),
    "google.protobuf.Duration": lambda span: span.seconds + span.nanos / 1e9,
    "google.protobuf.Struct": _struct,
    "google.protobuf.ListValue": _list,
    "google.protobuf.Value": _value,
    "confluent.type.Decimal": _decimal,
}
