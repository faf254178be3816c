"""What a shard must know to count a tally, and where an experiment's metrics are in one."""

import math
from collections.abc import Iterable, Sequence

import msgspec
from xxhash import xxh32_intdigest

from trackstop.model.experiment import Metric
from trackstop.model.units import Micros
from trackstop.store.stored_experiment import StoredExperiment, Tally


class _MetricSpec(msgspec.Struct, kw_only=True, omit_defaults=True):
    event: int
    family: int
    window: Micros
    longest: Micros
    """The window that its users wait for: a ratio's longer one."""
    cap: float
    per: int | None = None
    covariate: int | None = None


class _EventSpec(msgspec.Struct, kw_only=True):
    window: Micros
    """The longest of its metrics'."""
    metrics: list[int]
    changes: list[int]
    """Its metrics, and the ratios that are divided by one of them."""


class _Spec(msgspec.Struct, kw_only=True):
    """Stored as MessagePack, for the scripts. Indices count from 1, as Lua's do."""

    tally: int
    name: str
    uid: int
    segments: int
    width: Micros
    lateness: Micros
    generation: int
    since: int
    metrics: list[_MetricSpec]
    events: dict[int, _EventSpec]


def event_number(name: str) -> int:
    return xxh32_intdigest(name.encode())


def covariate_names(metrics: Sequence[Metric]) -> list[str]:
    """In the order in which an exposure stores their values."""
    return sorted({metric.covariate for metric in metrics if metric.covariate})


def encode(entry: StoredExperiment, tally: Tally) -> bytes:
    metrics = entry.metrics_in(tally)
    labels, covariates = [metric.label for metric in metrics], covariate_names(metrics)
    specs = [
        _MetricSpec(
            event=event_number(metric.source),
            family=metric.reducer.code,
            window=metric.window,
            longest=longest_window(metric, metrics),
            cap=math.inf if metric.cap is None else metric.cap,
            per=None if metric.per is None else labels.index(metric.per) + 1,
            covariate=covariates.index(metric.covariate) + 1 if metric.covariate else None,
        )
        for metric in metrics
    ]
    return msgspec.msgpack.encode(
        _Spec(
            tally=tally.id,
            name=entry.name,
            uid=entry.uid,
            segments=len(entry.experiment.segment_names),
            width=tally.slice_width,
            lateness=tally.lateness or 0,
            generation=tally.generation,
            since=tally.since,
            metrics=specs,
            events={spec.event: _event_spec(spec.event, specs) for spec in specs},
        )
    )


def longest_window(metric: Metric, among: Iterable[Metric]) -> Micros:
    return max(other.window for other in among if other.label in (metric.label, metric.per))


def counted_metrics(entry: StoredExperiment) -> dict[int, Metric]:
    """The experiment's metrics that its tally counts, by their index there. The goal comes first.

    An edit may have added a metric since the tally was made, or given a label another meaning.
    """
    wanted, counted = entry.experiment.all_metrics, entry.metrics_in(entry.tally)
    if wanted == counted:
        return dict(enumerate(wanted))
    indices = {(metric.label, _meaning(metric, counted)): index for index, metric in enumerate(counted)}
    found = {indices.get((metric.label, _meaning(metric, wanted))): metric for metric in wanted[1:]}
    return {0: wanted[0]} | {index: metric for index, metric in found.items() if index is not None}


def _meaning(metric: Metric, among: Sequence[Metric]) -> tuple[object, ...]:
    """All that decides a metric's sums."""
    parts = (metric, *(other for other in among if other.label == metric.per))
    return (metric.covariate, *(part.outcome for part in parts))


def _event_spec(event: int, specs: Sequence[_MetricSpec]) -> _EventSpec:
    own = [index for index, spec in enumerate(specs, 1) if spec.event == event]
    return _EventSpec(
        window=max(specs[index - 1].window for index in own),
        metrics=own,
        changes=[index for index, spec in enumerate(specs, 1) if index in own or spec.per in own],
    )
