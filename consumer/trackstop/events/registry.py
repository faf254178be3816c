"""Avro records, through confluent-kafka's Schema Registry client."""

import time
from collections.abc import Mapping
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


class AvroReader:
    def __init__(self, settings: Mapping[str, str]) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
            from confluent_kafka.schema_registry.avro import AvroDeserializer
        except ImportError:
            raise InvalidInputError('Avro needs an extra: pip install "trackstop[avro]"') from None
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
        self._deserialize = AvroDeserializer(self._client, conf={"subject.name.strategy.type": "TOPIC"})
        self._is_avro: dict[bytes, bool] = {}
        self._unknown_until: dict[bytes, float] = {}

    def read(self, topic: str | None, data: bytes, headers: Any) -> dict[str, Any] | None:
        """The record's fields, or None if it is not Avro. Raises Rejected or UnavailableError."""
        from confluent_kafka.serialization import MessageField, SerializationContext

        in_header = next((value for name, value in headers or () if name == _SCHEMA_HEADER), None)
        framed = in_header or data
        if not data or (size := _PREFIX_BYTES.get(framed[0])) is None:
            return None
        if len(framed) < size:
            raise Rejected("malformed", "the record ends inside its schema id")
        if not self._has_avro_schema(framed[:size]):
            return None
        try:
            document = self._deserialize(data, SerializationContext(topic or "", MessageField.VALUE, headers))
        except Exception as error:  # Damaged Avro raises nearly anything.
            if self._is_registry_fault(error):
                raise self._unavailable(error) from None
            raise Rejected(
                "malformed", f"the record does not fit its Avro schema ({type(error).__name__})"
            ) from None
        if not isinstance(document, dict):
            raise Rejected("malformed", "the record is not an Avro record")
        return document

    def _has_avro_schema(self, prefix: bytes) -> bool:
        if prefix in self._is_avro:
            return self._is_avro[prefix]
        identity = UUID(bytes=prefix[1:]) if prefix[0] else int.from_bytes(prefix[1:], signed=True)
        if time.monotonic() >= self._unknown_until.get(prefix, 0):
            try:
                if isinstance(identity, UUID):
                    schema = self._client.get_schema_by_guid(str(identity))
                else:
                    schema = self._client.get_schema(identity)
            except Exception as error:
                # A bare 404 is a wrong address or a proxy's answer, and says nothing about the record.
                if getattr(error, "error_code", None) != _SCHEMA_NOT_FOUND:
                    raise self._unavailable(error) from None
                if len(self._unknown_until) >= _MAX_UNKNOWN:
                    self._unknown_until.clear()
                self._unknown_until[prefix] = time.monotonic() + _UNKNOWN_FOR_SECONDS
            else:
                return self._is_avro.setdefault(prefix, schema.schema_type in (None, "AVRO"))
        raise Rejected("malformed", f"the Schema Registry has no schema {identity}")

    @staticmethod
    def _is_registry_fault(error: Exception) -> bool:
        """Schemas that the record's own refers to are fetched while it is read."""
        return hasattr(error, "http_status_code") or type(error).__module__.startswith(("httpx", "httpcore"))

    def _unavailable(self, error: Exception) -> UnavailableError:
        status = getattr(error, "http_status_code", None)
        cause = f"HTTP {status}" if status else type(error).__name__
        return UnavailableError(f"the Schema Registry at {self._where} cannot be asked ({cause})")
