import json
import random
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.confluent.type import decimal_pb2
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import duration_pb2, struct_pb2, timestamp_pb2, wrappers_pb2

from tests.events.records import CONVERSION, NOW, RECORD_TIME, TEN, Record
from tests.support.schema_registry import field, message_classes, schema_registry
from trackstop.events.decoding import Decoder
from trackstop.events.mapping import parse_mapping
from trackstop.events.registry import RegistryReader
from trackstop.model.events import Conversion, Rejected
from trackstop_allocator.errors import InvalidInputError, UnavailableError

MANY = "label: LABEL_REPEATED"
classes = message_classes(
    *(duration_pb2, struct_pb2, timestamp_pb2, wrappers_pb2, decimal_pb2),
    f"""name: "buyer.proto" package: "shop" syntax: "proto3" dependency: "confluent/type/decimal.proto"
    message_type {{ name: "Buyer" {field(1, "id", "int64")} {field(2, "friend", ".shop.Buyer")}
        {field(3, "credit", ".confluent.type.Decimal")} }}""",
    f"""name: "order.proto" package: "shop" syntax: "proto3"
    dependency: ["buyer.proto", "google/protobuf/duration.proto", "google/protobuf/struct.proto",
        "google/protobuf/timestamp.proto", "google/protobuf/wrappers.proto"]
    enum_type {{ name: "Kind" value {{ name: "conversion" number: 0 }} value {{ name: "other" number: 1 }} }}
    message_type {{ name: "Order"
        {field(1, "type", ".shop.Kind")} {field(2, "metric", "string")} {field(3, "buyer", ".shop.Buyer")}
        {field(4, "value", "float")} {field(5, "ts", ".google.protobuf.Timestamp")}
        {field(6, "extra", ".google.protobuf.Struct")} {field(7, "counts", ".shop.Order.CountsEntry", MANY)}
        {field(8, "kinds", ".shop.Kind", MANY)} {field(9, "tip", ".google.protobuf.DoubleValue")}
        {field(10, "took", ".google.protobuf.Duration")}
        {field(11, "rank", "int32", "oneof_index: 0 proto3_optional: true")} oneof_decl {{ name: "_rank" }}
        nested_type {{ name: "CountsEntry" options {{ map_entry: true }}
            {field(1, "key", "int32")} {field(2, "value", "int64")} }} }}
    message_type {{ name: "Page" nested_type {{ name: "Click"
        {field(1, "user", "string")} {field(2, "metric", "string")} {field(3, "type", "string")} }} }}""",
    f"""name: "old.proto" package: "shop" syntax: "proto2" message_type {{ name: "Old"
        {field(1, "metric", "string", 'default_value: "visit"')} {field(2, "value", "double")} }}""",
)
Order = classes("shop.Order")
ORDER = Order(metric="purchase", buyer={"id": 2**53 + 1}, value=19.9, ts={"seconds": TEN // 10**6})
PURCHASE = Conversion(str(2**53 + 1), TEN, "purchase", None, 19.9)


@pytest.fixture
def registry(monkeypatch):
    for name in ("TRACKSTOP_SCHEMA_REGISTRY_URL", "TRACKSTOP_SCHEMA_REGISTRY_AUTH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with schema_registry() as server:
        yield server


def sent(registry, message, conf=None):
    conf = {"subject.name.strategy.type": "TOPIC"} | (conf or {})
    serialize = ProtobufSerializer(type(message), SchemaRegistryClient({"url": registry.url}), conf)
    context = SerializationContext("events", MessageField.VALUE, [])
    return Record(serialize(message, context), headers=context.headers)


def reader(registry, flag="protobuf"):
    topics = {"events": {flag: True, "fields": {"user": ["buyer.id", "user"]}}}
    decoder = Decoder(parse_mapping({"topics": topics, "schema_registry": {"url": registry.url}}))
    return lambda record: decoder.read(record, NOW)


def document(registry, message):
    formats = ["Protobuf"]
    data = sent(registry, message).value()
    return RegistryReader({"url": registry.url}, formats).read("events", data, None, formats)


@pytest.mark.parametrize("conf", [{}, {"schema.id.serializer": header_schema_id_serializer}])
def test_each_message_of_a_schema_is_read_beside_json(registry, conf):
    read, click = reader(registry), classes("shop.Page.Click")(user="u", metric="click", type="conversion")
    assert read(sent(registry, ORDER, conf)) == PURCHASE
    assert read(sent(registry, click, conf)) == Conversion("u", RECORD_TIME, "click")
    assert read(Record(json.dumps(CONVERSION).encode())) == Conversion("u1", TEN, "purchase")


def test_each_type_becomes_a_plain_value(registry):
    buyer = {"id": 1, "friend": {"id": -2}, "credit": {"value": b"\xf8\x3a", "scale": 2}}
    order = Order(type=1, buyer=buyer, counts={3: 2**60}, kinds=[0, 7], tip={"value": 0}, rank=0)
    extra = {"a": [1.5, None, {"b": True}], "c": "d"}
    order.extra.update(extra)
    order.ts.FromJsonString("2026-12-01T10:00:00.123456789Z")
    order.took.FromMilliseconds(1_500)
    assert document(registry, order) == {
        "type": "other",
        "metric": "",
        "buyer": {"id": 1, "friend": {"id": -2}, "credit": Decimal("-19.90")},
        "value": 0,
        "ts": datetime(2026, 12, 1, 10, 0, 0, 123456, tzinfo=UTC),
        "extra": extra,
        "counts": {"3": 2**60},
        "kinds": ["conversion", 7],
        "tip": 0,
        "took": 1.5,
        "rank": 0,
    }


def test_an_unset_field_has_its_default_unless_it_can_be_absent(registry):
    defaults = {"type": "conversion", "metric": "", "value": 0, "counts": {}, "kinds": []}
    assert document(registry, Order()) == defaults
    assert document(registry, classes("shop.Old")()) == {"metric": "visit"}


def test_a_schema_in_a_context_is_found_and_then_needs_no_registry(registry):
    record, read = sent(registry, ORDER), reader(registry)
    number = str(int.from_bytes(record.value()[1:5]))
    registry.in_contexts["events-value", number] = registry.schemas.pop(number)
    assert read(record) == PURCHASE
    registry.failing = 503
    assert read(record) == PURCHASE


def test_a_reference_that_cannot_be_fetched_is_no_fault_of_the_record(registry):
    record, read = sent(registry, ORDER), reader(registry)
    buyer = registry.subjects.pop("buyer.proto")
    with pytest.raises(UnavailableError):
        read(record)
    registry.subjects["buyer.proto"] = buyer
    assert read(record) == PURCHASE


def test_a_rule_of_the_schema_is_not_passed_over(registry):
    record = sent(registry, ORDER)
    rule = {"name": "hide", "kind": "TRANSFORM", "mode": "WRITEREAD", "type": "ENCRYPT"}
    registry.subjects["events-value"][1]["ruleSet"] = {"domainRules": [rule]}
    with pytest.raises(Rejected, match="SerializationError"):
        reader(registry)(record)


def test_what_the_mapping_lacks_is_named(registry):
    with pytest.raises(Rejected, match="lacks protobuf = true"):
        reader(registry, "avro")(sent(registry, ORDER))
    with pytest.raises(InvalidInputError, match=r"schema_registry\.url.*Protobuf"):
        parse_mapping({"topics": {"events": {"protobuf": True}}})


def test_damaged_protobuf_raises_nothing_but_a_rejection(registry):
    data, read, draw = sent(registry, ORDER).value(), reader(registry), random.Random(0)
    with pytest.raises(Rejected, match="does not fit its Protobuf schema"):
        read(Record(data[:-1]))
    for _ in range(2_000):
        at = draw.randrange(5, len(data))
        with suppress(Rejected):
            event = read(Record(data[:at] + draw.randbytes(draw.randrange(3)) + data[at + 1 :]))
            assert event is None or isinstance(event, Conversion)
