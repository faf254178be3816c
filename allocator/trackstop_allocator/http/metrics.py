"""The sidecar's metrics. Requests add to plain numbers, as prometheus_client's own take a lock each."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import accumulate
from time import monotonic
from typing import get_args

from granian.rsgi import HTTPProtocol
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from trackstop_allocator.assignment import Reason
from trackstop_allocator.engine import Engine
from trackstop_allocator.http.server import send_json

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_PREFIX = "trackstop_allocator_"
_BOUNDS = (0.0001, 0.00025, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)


class Metrics(Collector):
    """Only the event loop's thread writes to it."""

    def __init__(self, engine: Engine) -> None:
        self.answers: dict[str, int] = dict.fromkeys(get_args(Reason), 0)
        self.requests: dict[str, int] = defaultdict(int)
        """By experiment. A bulk request names none, and so does not show that any code reads a flag."""
        self.errors = Counter({400: 0, 404: 0, 503: 0})
        self._engine = engine
        self._buckets = [0] * (len(_BOUNDS) + 1)
        self._seconds = 0.0
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def observe(self, seconds: float) -> None:
        self._buckets[bisect_left(_BOUNDS, seconds)] += 1
        self._seconds += seconds

    def refuse(self, protocol: HTTPProtocol, status: int, cause: object, *headers: tuple[str, str]) -> None:
        """Answers with an error, and counts it."""
        self.errors[status] += 1
        send_json(protocol, status, {"error": str(cause)}, *headers)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        engine = self._engine
        yield HistogramMetricFamily(
            f"{_PREFIX}latency_seconds",
            "Time from reading a request for an assignment to answering it.",
            buckets=list(zip([*map(str, _BOUNDS), "+Inf"], accumulate(self._buckets), strict=True)),
            sum_value=self._seconds,
        )
        yield _counters("answers", "Assignments given.", "reason", self.answers)
        requests = {name: self.requests.get(name, 0) for name in engine.plan_cache.routes}
        yield _counters("requests", "Answered requests that named an experiment.", "experiment", requests)
        errors = {str(status): count for status, count in self.errors.items()}
        yield _counters("errors", "Requests that got an error.", "status", errors)
        links = [part.link for part in (engine.poller, engine.writer) if part]
        yield _gauge("redis_up", "1 while Redis answers in time.", all(link.is_good() for link in links))
        plans = engine.plan_cache
        yield _gauge("plans", "Experiments that can be routed.", len(plans.routes))
        yield _gauge("unreadable_plans", "Plans in Redis that are ignored.", len(plans.unreadable))
        yield _gauge("unsupported_plans", "Plans that need a later release.", len(plans.unsupported))
        confirmed_at = plans.confirmed_at
        age = monotonic() - (engine.started_at if confirmed_at is None else confirmed_at)
        yield _gauge("plan_age_seconds", "Time since Redis last confirmed every plan in use.", age)
        if engine.writer:
            backlog = engine.writer.backlog
            yield _gauge("unstored_assignments", "Assignments that wait for Redis.", len(backlog))
            yield _counter("dropped_assignments", "Assignments with no room to wait.", backlog.dropped)
        if engine.tokens:
            yield _counter("refused_tokens", "Tokens whose signature did not hold.", engine.tokens.refused)
        if engine.publisher:
            yield _counters("exposures", "Exposures published.", "outcome", engine.publisher.outcomes)
        if engine.sender:
            yield _counters("events", "Events posted to /v1/events.", "outcome", engine.sender.outcomes)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(_PREFIX + name, meaning, value=value)


def _counter(name: str, meaning: str, value: int) -> Metric:
    return CounterMetricFamily(_PREFIX + name, meaning, value=value)


def _counters(name: str, meaning: str, label: str, values: dict[str, int]) -> Metric:
    family = CounterMetricFamily(_PREFIX + name, meaning, labels=[label])
    for text, value in values.items():
        family.add_metric([text], value)
    return family
