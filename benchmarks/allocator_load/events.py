"""Events over HTTP, against a Python program that gives Kafka the same events itself."""

import json
import statistics
import time
from collections.abc import Iterator

from confluent_kafka import KafkaError, Message, Producer

from benchmarks.allocator_load.generators import flood_with_body
from benchmarks.pairs import ratio_by_round
from benchmarks.table import Row
from tests.support.apache_kafka import ApacheKafka
from tests.support.commands import Service, Trackstop
from tests.support.topics import fresh_topics
from trackstop_allocator import KafkaSettings

SECONDS = 3
EVENTS = [
    {"type": "conversion", "metric": "purchase", "user": f"user-{n}", "value": 19.9, "id": f"order-{n}"}
    for n in range(100)
]


def bare_rate(kafka: KafkaSettings, *, wait_for_each_list: bool) -> float:
    """Events stored a second. They are already encoded, and each delivery is confirmed, with acks=all."""
    producer = Producer(kafka.client_config({"acks": "all", "log_level": 2}))
    topic, records = kafka.conversions_topic, [json.dumps(event).encode() for event in EVENTS]
    producer.list_topics(topic, timeout=60)
    stored = 0

    def on_delivery(error: KafkaError | None, _: Message) -> None:
        nonlocal stored
        stored += error is None

    began = time.perf_counter()
    while time.perf_counter() - began < SECONDS:
        for record in records:
            producer.produce(topic, record, on_delivery=on_delivery)
        if wait_for_each_list:
            producer.flush()
        producer.poll(0)
        while len(producer) > 90_000:
            producer.poll(0.001)
    producer.flush()
    return stored / (time.perf_counter() - began)


def events_over_http(redis_url: str) -> Iterator[Row]:
    with ApacheKafka() as broker:
        kafka = fresh_topics(broker.address)
        env = Trackstop(redis_url=redis_url, kafka=kafka).env
        with Service("allocator", "--accept-events", env=env) as sidecar:
            sidecar.wait_until_ready()
            rounds = [
                (
                    flood_with_body(sidecar.port, "/v1/events", json.dumps(EVENTS), seconds=SECONDS)
                    * len(EVENTS),
                    bare_rate(kafka, wait_for_each_list=False),
                    bare_rate(kafka, wait_for_each_list=True),
                )
                for _ in range(6)
            ]
    ours, streaming, waiting = zip(*rounds[1:], strict=True)  # The first round warms Java up.
    yield Row("events over HTTP in lists of 100", f"{statistics.median(ours):,.0f}/s")
    for habit, rates in (("never waits", streaming), ("waits for each list", waiting)):
        ratio = ratio_by_round(ours, rates)
        result = f"{ratio}; {statistics.median(rates):,.0f}/s"
        yield Row(f"against a bare producer that {habit}", result, "0.5 ×", ratio.median >= 0.5)
