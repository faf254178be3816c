"""The geometry of the page's charts, in percent of the plot from its top left corner.

The templates stretch it to any width and set the text apart, so labels stay readable on a phone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from trackstop.model.report import Report
from trackstop.model.units import DAY, HOUR, Micros, to_iso
from trackstop.planner.history import Epoch, History

_MOST_STEPS = 400
_DECADES_BELOW_TARGET = 4
"""δ̂ can fall to 1e-300. Following it there would flatten the part that decided the experiment."""


class Tick(NamedTuple):
    at: float
    label: str


@dataclass(frozen=True)
class RiskChart:
    line: Sequence[tuple[float, float]]
    target: float
    levels: Sequence[Tick]
    times: Sequence[Tick]


@dataclass(frozen=True)
class SplitChart:
    bands: Sequence[Sequence[tuple[float, float]]]
    """One outline for each arm, stacked from the bottom."""
    times: Sequence[Tick]


@dataclass(frozen=True)
class LiftBar:
    estimate: float
    interval: tuple[float, float] | None


@dataclass(frozen=True)
class LiftChart:
    zero: float
    margin: float | None
    bars: dict[str, LiftBar]


def risk_chart(history: History, report: Report, end: Micros) -> RiskChart:
    risks = [(epoch.started_at, epoch.delta_hat) for epoch in _thinned(history.epochs, end)]
    risks.append((end, report.delta_hat))
    target = -math.log10(report.delta)
    depths = [-math.log10(max(risk, 1e-300)) for _, risk in risks]
    decades = math.ceil(min(max(*depths, target + 0.3), target + _DECADES_BELOW_TARGET))
    return RiskChart(
        line=[
            (_across(moment, history.started_at, end), 100 * min(depth / decades, 1))
            for (moment, _), depth in zip(risks, depths, strict=True)
        ],
        target=100 * target / decades,
        levels=[
            Tick(100 * decade / decades, f"{10.0**-decade:g}" if decade < 4 else f"1e-{decade}")
            for decade in range(0, decades + 1, math.ceil(decades / 6))
        ],
        times=_times(history.started_at, end),
    )


def split_chart(history: History, report: Report, end: Micros) -> SplitChart | None:
    """None when another system assigns the arms."""
    epochs = _thinned(history.epochs, end)
    if not any(epoch.probabilities for epoch in epochs):
        return None
    edges = [*(_across(epoch.started_at, history.started_at, end) for epoch in epochs), 100.0]
    mix = segment_mix(history, report)
    splits = [_split(epoch, mix, len(history.experiment.arms)) for epoch in epochs]
    floors = [100.0] * len(epochs)
    bands = []
    for shares in zip(*splits, strict=True):
        roofs = [floor - 100 * share for floor, share in zip(floors, shares, strict=True)]
        bands.append(_steps(edges, roofs) + _steps(edges, floors)[::-1])
        floors = roofs
    return SplitChart(bands, _times(history.started_at, end))


def lift_chart(history: History, report: Report) -> LiftChart:
    experiment = history.experiment
    control_mean = report.arms[experiment.arms[0]].mean or 0
    margin = experiment.margin.size * (abs(control_mean) if experiment.margin.relative else 1)
    margin *= experiment.metric.sign
    values = [0.0, margin]
    for arm in report.arms.values():
        values += [arm.lift or 0, *(arm.interval or ())]
    low, span = min(values), max(values) - min(values)

    def place(value: float) -> float:
        return 4 + 92 * (value - low) / span if span else 50

    bars = {
        name: LiftBar(place(arm.lift), arm.interval and (place(arm.interval[0]), place(arm.interval[1])))
        for name, arm in report.arms.items()
        if arm.lift is not None
    }
    return LiftChart(place(0), place(margin) if margin else None, bars)


def segment_mix(history: History, report: Report) -> list[float]:
    """Each segment's share of the users so far; even while there are none."""
    users = dict.fromkeys(history.experiment.segment_names, 0)
    for cell in report.cells:
        users[cell.segment] += cell.users
    total = sum(users.values())
    return [count / total if total else 1 / len(users) for count in users.values()]


def _split(epoch: Epoch, mix: Sequence[float], arms: int) -> list[float]:
    """Each arm's share of new users. An arm that was added later has none."""
    weights = epoch.segment_probabilities or mix
    shares = [
        sum(weight * probability for weight, probability in zip(weights, row, strict=False))
        for row in epoch.probabilities or ()
    ]
    return shares + [0.0] * (arms - len(shares))


def _steps(edges: Sequence[float], heights: Sequence[float]) -> list[tuple[float, float]]:
    return [(x, height) for index, height in enumerate(heights) for x in edges[index : index + 2]]


def _thinned(epochs: Sequence[Epoch], end: Micros) -> list[Epoch]:
    """Of the epochs that begin in one sliver of the chart, the last: it alone can be wide enough to see."""
    if len(epochs) <= _MOST_STEPS:
        return list(epochs)
    start = epochs[0].started_at
    slivers = {int(_across(epoch.started_at, start, end) / 100 * _MOST_STEPS): epoch for epoch in epochs}
    return [epochs[0], *slivers.values()]


def _across(moment: Micros, start: Micros, end: Micros) -> float:
    return min(max(100 * (moment - start) / max(end - start, 1), 0), 100)


def _times(start: Micros, end: Micros) -> list[Tick]:
    span = end - start
    shown = slice(11, 19) if span < HOUR else slice(5, 16) if span < 7 * DAY else slice(0, 10)
    return [Tick(at, to_iso(start + span * at // 100)[shown].replace("T", " ")) for at in (0, 50, 100)]
