"""The consumer's /metrics: this process's own series, then those that all consumers share."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, SummaryMetricFamily

from trackstop.events.model import Reason
from trackstop.ops.experiment_series import render_series
from trackstop.service.desk import Desk
from trackstop.service.health import Health
from trackstop.units import SECOND, Micros
from trackstop_allocator.errors import TrackstopError

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def exposition(desk: Desk, health: Health, now: Micros) -> bytes:
    """Never raises for a Redis that is away: that is when the process's own series matter most."""
    try:
        standings, watermark, store_up = desk.overview(), desk.watermark(), True
    except TrackstopError:
        standings, watermark, store_up = [], None, False
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Collector(health, store_up, None if watermark is None else now - watermark))
    return generate_latest(registry) + render_series(standings, now)


class _Collector:
    def __init__(self, health: Health, store_up: bool, watermark_delay: Micros | None) -> None:
        self._health = health
        self._store_up = store_up
        self._watermark_delay = watermark_delay

    def collect(self) -> Iterator[Metric]:
        # Ingest writes to these mappings from another thread; a dict is copied in one step.
        health = self._health
        yield _counter("trackstop_events", "Records read, by outcome.", "outcome", dict(health.events))
        # A counter that starts at its first increment hides that increment from rate().
        rejections = dict.fromkeys(get_args(Reason), 0) | dict(health.rejections)
        yield _counter("trackstop_dead_letters", "Records that could not be used.", "reason", rejections)
        lag = GaugeMetricFamily(
            "trackstop_consumer_lag_records",
            "Records not yet counted in a partition that this consumer owns.",
            labels=["topic", "partition"],
        )
        for (topic, partition), records in sorted(dict(health.lag).items()):
            lag.add_metric([topic, str(partition)], records)
        yield lag
        yield SummaryMetricFamily(
            "trackstop_solver_seconds",
            "Time that this consumer spent in planning steps.",
            count_value=health.solver_steps,
            sum_value=health.solver_seconds,
        )
        yield GaugeMetricFamily("trackstop_redis_up", "1 if this scrape could read Redis.", self._store_up)
        yield GaugeMetricFamily("trackstop_ready", "1 if /readyz answers 200.", not health.problems())
        if self._watermark_delay is not None:
            yield GaugeMetricFamily(
                "trackstop_watermark_delay_seconds",
                "How far the watermark is behind the clock.",
                max(0, self._watermark_delay) / SECOND,
            )


def _counter(name: str, meaning: str, label: str, values: dict[str, int]) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=[label])
    for key, value in sorted(values.items()):
        family.add_metric([key], value)
    return family
