"""The consumer's /metrics: this process's own series, then those that all consumers share."""

import asyncio
from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, SummaryMetricFamily
from starlette.concurrency import run_in_threadpool

from trackstop import __version__
from trackstop.model.units import SECOND, Micros
from trackstop.service.experiments import Experiments
from trackstop.service.health import Health
from trackstop.web.experiment_series import render_series
from trackstop_allocator.errors import TrackstopError

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_REDIS_PATIENCE_SECONDS = 4
"""Well inside the ten seconds that Prometheus gives a scrape."""


async def exposition(experiments: Experiments, health: Health) -> bytes:
    """Answers also when Redis is away or hangs: that is when the process's own series matter most."""
    try:
        async with asyncio.timeout(_REDIS_PATIENCE_SECONDS):
            overview, watermark = await asyncio.to_thread(
                lambda: (experiments.overview(), experiments.watermark())
            )
        redis_up = True
    except (TrackstopError, TimeoutError):
        overview, watermark, redis_up = [], None, False
    now = experiments.clock()
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Collector(health, redis_up, None if watermark is None else now - watermark))
    return generate_latest(registry) + await run_in_threadpool(render_series, overview, now)


class _Collector:
    def __init__(self, health: Health, redis_up: bool, watermark_delay: Micros | None) -> None:
        self._health = health
        self._redis_up = redis_up
        self._watermark_delay = watermark_delay

    def collect(self) -> Iterator[Metric]:
        health = self._health
        version = GaugeMetricFamily("trackstop_build_info", "Always 1.", labels=["version"])
        version.add_metric([__version__], 1)
        yield version
        yield _counter("trackstop_events", "Records read, by outcome.", "outcome", health.events)
        yield _counter(
            "trackstop_dead_letters", "Records that could not be used.", "reason", health.rejections
        )
        lag = GaugeMetricFamily(
            "trackstop_consumer_lag_records",
            "Records not yet counted in a partition that this consumer owns.",
            labels=["topic", "partition"],
        )
        for (topic, partition), records in sorted(health.lag.items()):
            lag.add_metric([topic, str(partition)], records)
        yield lag
        yield SummaryMetricFamily(
            "trackstop_solver_seconds",
            "Time that this consumer spent in planning steps.",
            count_value=health.solver_steps,
            sum_value=health.solver_seconds,
        )
        yield GaugeMetricFamily("trackstop_redis_up", "1 if this scrape could read Redis.", self._redis_up)
        yield GaugeMetricFamily("trackstop_ready", "1 if /readyz answers 200.", not health.problems())
        yield GaugeMetricFamily(
            "trackstop_journal_healthy",
            "0 while the journal is missing, is not compacted or cannot be written.",
            not health.journal_problem,
        )
        if self._watermark_delay is not None:
            yield GaugeMetricFamily(
                "trackstop_watermark_delay_seconds",
                "How far the watermark is behind the clock.",
                max(0, self._watermark_delay) / SECOND,
            )


def _counter(name: str, meaning: str, label: str, values: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=[label])
    for key, value in sorted(values.items()):
        family.add_metric([key], value)
    return family
