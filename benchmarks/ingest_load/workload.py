"""A backlog of events whose right counts are known without counting them."""

import random
import time
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal

import msgspec
from confluent_kafka import Producer

from trackstop.config.experiment_schema import parse_experiment
from trackstop.model.experiment import Experiment
from trackstop_allocator.common.kafka_settings import KafkaSettings

ARMS = ("control", "short", "long", "bold")
SEGMENTS = ("night", "morning", "afternoon", "evening")
METRIC = "purchase"
CONVERSION_SHARE, DUPLICATE_SHARE = 0.20, 0.05
"""Of all records."""

Style = Literal["native", "segment", "segment with two ids"]


_MORE_METRICS = {
    "guardrails": {
        "errors": {"name": "error", "goal": "decrease", "tolerance": "10%"},
        "refunds": {"name": "refund", "goal": "decrease", "tolerance": "10%"},
    },
    "metrics": {
        "revenue": {"name": METRIC, "family": "gaussian"},
        "orders": {"name": METRIC, "family": "poisson"},
    },
}
_EVENTS_OF_MORE_METRICS = (METRIC, METRIC, METRIC, "error", "refund")


def document(name: str, *, several_metrics: bool = False) -> dict[str, object]:
    """The experiment file's content."""
    segments = {segment: {"share": 0.25} for segment in SEGMENTS}
    keys = {"name": name, "arms": list(ARMS), "metric": {"name": METRIC}, "segments": segments}
    return keys | (_MORE_METRICS if several_metrics else {})


def experiment(name: str, *, several_metrics: bool = False) -> Experiment:
    return parse_experiment(document(name, several_metrics=several_metrics))


@dataclass
class Backlog:
    """Records are keyed by user, which the quixstreams program needs and trackstop does not."""

    kafka: KafkaSettings
    names: tuple[str, ...] = ("bench",)
    style: Style = "native"
    several_metrics: bool = False
    """A goal, two guardrails and two secondary metrics. Two conversions in five are then a guardrail's."""
    conversion_share: float = CONVERSION_SHARE
    records: int = 0
    users: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    converted: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    """On the goal."""
    conversions: Counter[str] = field(default_factory=Counter)
    """By event."""

    def add(self, records: int) -> "Backlog":
        """Produce about this many more. Users come over ten minutes, and convert within ten more."""
        rng, began, known = random.Random(self.records), time.time() - 1_500, self.users.total()
        producer = Producer(
            self.kafka.client_config({"linger.ms": 50, "enable.idempotence": True, "log_level": 3})
        )
        exposures = round(records * (1 - self.conversion_share - DUPLICATE_SHARE))
        converts, repeats = (
            records * self.conversion_share / exposures,
            DUPLICATE_SHARE / (1 - DUPLICATE_SHARE),
        )

        def send(topic: str, user: str, event: dict[str, object]) -> None:
            for _ in range(1 + (rng.random() < repeats)):
                producer.produce(topic, msgspec.json.encode(event), user)
                self.records += 1

        for number in range(exposures):
            user, at = f"user-{known + number:09d}", began + 600 * number / exposures
            cell = rng.choice(self.names), rng.choice(ARMS), rng.choice(SEGMENTS)
            self.users[cell] += 1
            send(self.kafka.exposures_topic, user, self._exposure(user, at, *cell))
            if rng.random() < converts:
                event = rng.choice(_EVENTS_OF_MORE_METRICS) if self.several_metrics else METRIC
                self.converted[cell] += event == METRIC
                self.conversions[event] += 1
                conversion = self._conversion(event, user, at + 600 * rng.random())
                send(self.kafka.conversions_topic, user, conversion)
            while number % 1_000 == 0 and len(producer) > 80_000:
                producer.poll(0.01)
        assert producer.flush(120) == 0
        return self

    def _exposure(self, user: str, at: float, name: str, arm: str, segment: str) -> dict[str, object]:
        if self.style == "native":
            fields = {"experiment": name, "user": user, "arm": arm, "segment": segment, "epoch": 0}
            return {"type": "exposure", **fields, "ts": int(at * 1_000)}
        properties = {"experiment_name": name, "variation_name": arm, "segment": segment, "epoch": 0}
        return self._track("Experiment Viewed", user, at, properties)

    def _conversion(self, event: str, user: str, at: float) -> dict[str, object]:
        if self.style == "native":
            fields = {"metric": event, "user": user, "value": 19.9, "id": f"order-{user}"}
            return {"type": "conversion", **fields, "ts": int(at * 1_000)}
        return self._track(event, user, at, {"revenue": 19.9, "order_id": f"order-{user}"})

    def _track(self, event: str, user: str, at: float, properties: dict[str, object]) -> dict[str, object]:
        return {
            "type": "track",
            "event": event,
            "userId": user,
            "anonymousId": f"visitor-{user}" if self.style == "segment with two ids" else None,
            "messageId": f"message-{event}-{user}",
            "timestamp": datetime.fromtimestamp(at, UTC),
            "context": {"library": {"name": "analytics.js", "version": "2.11.1"}, "locale": "en-GB"},
            "properties": properties,
        }
