"""Decodes the same order as Avro and as Protobuf, in turn, by CPU time."""

import statistics
import time
from typing import Any

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from msgspec import json

from benchmarks.pairs import ratio_by_round
from tests.events.records import NOW, TEN, Record
from tests.support.schema_registry import field, message_classes, schema_registry
from trackstop.events.decoding import Decoder
from trackstop.events.mapping import parse_mapping

ROUNDS, RECORDS = 9, 1_000
ORDER = {"type": "conversion", "metric": "purchase", "user": "u1", "id": "o1", "value": 19.9, "ts": TEN}
TYPES = {str: ("string", "string"), float: ("double", "double"), int: ("long", "int64")}


def records(url: str) -> dict[str, Any]:
    client, conf = SchemaRegistryClient({"url": url}), {"subject.name.strategy.type": "TOPIC"}
    kinds = [(name, *TYPES[type(value)]) for name, value in ORDER.items()]
    schema = {"type": "record", "name": "Order", "fields": [{"name": n, "type": t} for n, t, _ in kinds]}
    fields = " ".join(field(number, name, kind) for number, (name, _, kind) in enumerate(kinds, 1))
    order = message_classes(f'name: "o" syntax: "proto3" message_type {{ name: "Order" {fields} }}')("Order")
    written = {
        "avro": (AvroSerializer(client, json.encode(schema).decode(), conf=conf), ORDER),
        "protobuf": (ProtobufSerializer(order, client, conf), order(**ORDER)),
    }
    return {
        topic: Record(serialize(value, SerializationContext(topic, MessageField.VALUE)), topic)
        for topic, (serialize, value) in written.items()
    }


def main() -> None:
    with schema_registry() as registry:
        sent = records(registry.url)
        topics = {topic: {topic: True} for topic in sent}
        decoder = Decoder(parse_mapping({"topics": topics, "schema_registry": {"url": registry.url}}))
        assert decoder.read(sent["avro"], NOW) == decoder.read(sent["protobuf"], NOW) is not None
    rates: dict[str, list[float]] = {topic: [] for topic in sent}
    for _ in range(ROUNDS):
        for topic, record in sent.items():
            start = time.process_time()
            for _ in range(RECORDS):
                decoder.read(record, NOW)
            rates[topic].append(RECORDS / (time.process_time() - start))
    for topic, figures in rates.items():
        print(f"{topic}: {statistics.median(figures):,.0f} records a second")
    print(f"Protobuf's rate to Avro's, target 1: {ratio_by_round(rates['protobuf'], rates['avro'])}")


if __name__ == "__main__":
    main()
