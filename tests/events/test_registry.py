import io
import json
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import fastavro
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.events.records import CONVERSION, NOW, TEN, Record
from tests.support.ports import closed_port
from tests.support.schema_registry import schema_registry
from trackstop.events.decoding import Decoder
from trackstop.events.mapping import parse_mapping
from trackstop.model.events import Conversion, Rejected
from trackstop_allocator.errors import InvalidInputError, UnavailableError

SCHEMA = {
    "type": "record",
    "name": "Order",
    "fields": [
        {"name": "type", "type": {"type": "enum", "name": "Kind", "symbols": ["exposure", "conversion"]}},
        {"name": "metric", "type": "string"},
        {"name": "user", "type": ["null", "long"]},
        {"name": "id", "type": {"type": "string", "logicalType": "uuid"}},
        {"name": "value", "type": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}},
        {"name": "ts", "type": {"type": "long", "logicalType": "timestamp-millis"}},
    ],
}
GUID = uuid.UUID(int=77)
ORDER = Conversion("42", TEN, "purchase", None, 19.9, str(GUID))
BY_ID, BY_GUID = b"\x00\x00\x00\x00\x07", b"\x01" + GUID.bytes


def avro():
    order = {"type": "conversion", "metric": "purchase", "user": 42, "id": GUID, "value": Decimal("19.90")}
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, SCHEMA, order | {"ts": datetime(2026, 12, 1, 10, tzinfo=UTC)})
    return buffer.getvalue()


@pytest.fixture
def registry():
    with schema_registry() as server:
        server.schemas["7"] = server.schemas[str(GUID)] = {"schema": json.dumps(SCHEMA)}
        server.schemas["8"] = {"schema": "{}", "schemaType": "JSON"}
        server.decode = reader(server.server_port)
        yield server


@pytest.fixture(autouse=True)
def _no_registry_from_the_environment(monkeypatch):
    for name in ("TRACKSTOP_SCHEMA_REGISTRY_URL", "TRACKSTOP_SCHEMA_REGISTRY_AUTH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def reader(port, **settings):
    registry = {"url": f"http://reader:s3cr3t@127.0.0.1:{port}", **settings}
    decoder = Decoder(parse_mapping({"topics": {"events": {"avro": True}}, "schema_registry": registry}))
    return lambda value, headers=None: decoder.read(Record(value, headers=headers), NOW)


def test_avro_is_read_with_its_schema_id_in_any_place(registry):
    assert registry.decode(BY_ID + avro()) == ORDER
    assert registry.decode(BY_GUID + avro()) == ORDER
    assert registry.decode(avro(), [("__value_schema_id", BY_GUID)]) == ORDER


def test_an_id_is_looked_up_in_the_context_of_its_topic(registry):
    registry.in_contexts["events-value", "7"] = registry.schemas.pop("7")
    topics = {"events": {"avro": True}, "other": {"avro": True}}
    decoder = Decoder(parse_mapping({"topics": topics, "schema_registry": {"url": registry.url}}))
    for _ in range(2):
        with pytest.raises(Rejected, match="no schema 7"):
            decoder.read(Record(BY_ID + avro(), "other"), NOW)
        assert decoder.read(Record(BY_ID + avro()), NOW) == ORDER


def test_a_known_schema_needs_no_registry(registry):
    registry.decode(BY_ID + avro())
    registry.failing = 503
    assert registry.decode(BY_ID + avro()) == ORDER


@pytest.mark.parametrize("prefix", [b"", b"\x00\x00\x00\x00\x08"])
def test_json_may_share_the_topic(registry, prefix):
    assert registry.decode(prefix + json.dumps(CONVERSION).encode()) == Conversion("u1", TEN, "purchase")


def test_an_unknown_schema_is_the_records_fault_and_is_asked_for_once(registry):
    for _ in range(3):
        with pytest.raises(Rejected, match="no schema 9"):
            registry.decode(b"\x00\x00\x00\x00\x09" + avro())
    assert len(registry.asked) == 1


@pytest.mark.parametrize("status", [401, 404, 503])
def test_a_failing_registry_is_no_fault_of_the_record(registry, status):
    registry.failing = status
    with pytest.raises(UnavailableError, match=f"HTTP {status}"):
        registry.decode(BY_ID + avro())
    registry.failing = None
    assert registry.decode(BY_ID + avro()) == ORDER


def test_an_unreachable_registry_is_named_without_its_password():
    with closed_port() as port, pytest.raises(UnavailableError) as caught:
        reader(port)(BY_ID + avro())
    assert f"Schema Registry at 127.0.0.1:{port}" in str(caught.value)
    assert "s3cr3t" not in str(caught.value)


def test_an_unknown_setting_is_named():
    with closed_port() as port, pytest.raises(InvalidInputError, match="colour"):
        reader(port, colour="blue")


@settings(deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(cut=st.integers(0, 60), junk=st.binary(max_size=12))
def test_damaged_avro_raises_nothing_but_a_rejection(registry, cut, junk):
    try:
        event = registry.decode(BY_ID + avro()[:cut] + junk)
    except Rejected as refusal:
        assert str(refusal).encode()
    else:
        assert event is None or isinstance(event, Conversion)
