"""Avro and Protobuf records, through confluent-kafka's Schema Registry client."""

import time
from collections.abc import Callable, Collection, Mapping
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit
from uuid import UUID

from trackstop.model.events import Rejected
from trackstop_allocator.errors import InvalidInputError, UnavailableError

_SCHEMA_HEADER = "__value_schema_id"
_SCHEMA_NOT_FOUND = 40403
_PREFIX_BYTES = {0: 5, 1: 17}
_CLIENT_DEFAULTS = {"timeout": 5, "max.retries": 0}  # The caller retries, and stays in its consumer group.
_UNKNOWN_FOR_SECONDS = 60
_MAX_UNKNOWN = 10_000
_FORMATS = {None: "Avro", "AVRO": "Avro", "PROTOBUF": "Protobuf"}

_Read = Callable[[bytes, Any, bytes], Any]
"""From a record's data, its context, and the bytes that start with its schema's id."""


class RegistryReader:
    """`formats` are those of any topic: "Avro", "Protobuf" or both."""

    def __init__(self, settings: Mapping[str, str], formats: Collection[str]) -> None:
        for name in formats:
            try:
                import_module(f"confluent_kafka.schema_registry.{name.lower()}")
            except ImportError:
                extra = f'pip install "trackstop[{name.lower()}]"'
                raise InvalidInputError(f"{name} needs an extra: {extra}") from None
        from confluent_kafka.schema_registry import SchemaRegistryClient

        typed = {key: int(value) if value.isdecimal() else value for key, value in settings.items()}
        try:
            self._where = ", ".join(
                urlsplit(url).netloc.rpartition("@")[2] for url in settings["url"].split(",")
            )
            self._client = SchemaRegistryClient(_CLIENT_DEFAULTS | typed)
        except (ValueError, TypeError, OSError) as error:
            problem = str(error)
            for value in settings.values():
                problem = problem.replace(value, "…") if len(value) > 3 else problem
            raise InvalidInputError(f"schema_registry: {problem}") from None
        # A client keeps a schema in the form in which it first asked for it, and Protobuf needs another.
        self._protobuf_client = SchemaRegistryClient(_CLIENT_DEFAULTS | typed)
        # An id means a schema only within a context of the registry, which the topic's subject selects.
        self._known: dict[tuple[str, bytes], tuple[str, _Read] | None] = {}
        self._unknown_until: dict[tuple[str, bytes], float] = {}

    def read(self, topic: str, data: bytes, headers: Any, formats: Collection[str]) -> dict[str, Any] | None:
        """The record's fields, or None if it may be JSON. Raises Rejected or UnavailableError."""
        from confluent_kafka.serialization import MessageField, SerializationContext

        in_header = next((value for name, value in headers or () if name == _SCHEMA_HEADER), None)
        framed = in_header or data
        if not data or (size := _PREFIX_BYTES.get(framed[0])) is None:
            return None
        if len(framed) < size:
            raise Rejected("malformed", "the record ends inside its schema id")
        key = (topic, framed[:size])
        if key not in self._known:
            self._known[key] = self._fetch(*key, formats)
        if (known := self._known[key]) is None:
            return None
        name, read = known
        try:
            document = read(data, SerializationContext(topic, MessageField.VALUE, headers), framed)
        except Exception as error:  # A damaged record raises nearly anything.
            if self._is_registry_fault(error):
                raise self._unavailable(error) from None
            raise Rejected(
                "malformed", f"the record does not fit its {name} schema ({type(error).__name__})"
            ) from None
        if not isinstance(document, dict):
            raise Rejected("malformed", f"the record is a single {name} value, with no fields")
        return document

    def _fetch(self, topic: str, prefix: bytes, formats: Collection[str]) -> tuple[str, _Read] | None:
        name = _FORMATS.get(self._schema(self._client, topic, prefix).schema_type)
        if name is None:
            return None
        if name not in formats:
            raise Rejected("malformed", f"the record is {name}, and its topic lacks {name.lower()} = true")
        if name == "Protobuf":
            from trackstop.events.protobuf import ProtobufSchema

            schema = self._schema(self._protobuf_client, topic, prefix, "serialized")
            return name, ProtobufSchema(self._protobuf_client, schema).read
        from confluent_kafka.schema_registry.avro import AvroDeserializer

        deserialize = AvroDeserializer(self._client, conf={"subject.name.strategy.type": "TOPIC"})
        return name, lambda data, context, _: deserialize(data, context)

    def _schema(self, client: Any, topic: str, prefix: bytes, form: str | None = None) -> Any:
        identity = UUID(bytes=prefix[1:]) if prefix[0] else int.from_bytes(prefix[1:], signed=True)
        if time.monotonic() >= self._unknown_until.get((topic, prefix), 0):
            try:
                if isinstance(identity, UUID):
                    return client.get_schema_by_guid(str(identity), form)
                return client.get_schema(identity, f"{topic}-value", form)
            except Exception as error:
                # A bare 404 is a wrong address or a proxy's answer, and says nothing about the record.
                if getattr(error, "error_code", None) != _SCHEMA_NOT_FOUND:
                    raise self._unavailable(error) from None
                if len(self._unknown_until) >= _MAX_UNKNOWN:
                    self._unknown_until.clear()
                self._unknown_until[topic, prefix] = time.monotonic() + _UNKNOWN_FOR_SECONDS
        raise Rejected("malformed", f"the Schema Registry has no schema {identity}")

    @staticmethod
    def _is_registry_fault(error: Exception) -> bool:
        """Schemas that the record's own refers to are fetched while it is read."""
        return hasattr(error, "http_status_code") or type(error).__module__.startswith(("httpx", "httpcore"))

    def _unavailable(self, error: Exception) -> UnavailableError:
        status = getattr(error, "http_status_code", None)
        cause = f"HTTP {status}" if status else type(error).__name__
        return UnavailableError(f"the Schema Registry at {self._where} cannot be asked ({cause})")
