"""Lays out the sums of single cells as `Counts`, a stretch of epochs at a time to bound memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from trackstop.inference.periods import period_starts
from trackstop.model.counts import Arrivals, Counts, MetricCounts, slice_width
from trackstop.model.experiment import Experiment
from trackstop.model.periods import FIRST_MINUTE_EPOCH
from trackstop.model.sums import Floats, Ints, PairedSums, Sums
from trackstop.model.units import Micros
from trackstop_allocator.errors import InvalidInputError

_MAX_SUMS = 20_000_000
_CELLS_AT_A_TIME = 300_000


class MetricSums(NamedTuple):
    everyone: Sums
    mature: Sums | None
    """None if everyone is."""

    def map(self, change: Callable[[Sums], Sums]) -> "MetricSums":
        return MetricSums(change(self.everyone), self.mature and change(self.mature))


@dataclass(frozen=True, kw_only=True)
class CellSums:
    """Every array is [N], and no epoch has a cell twice."""

    epochs: Ints
    cells: Ints
    """arm * segments + segment"""
    metrics: Mapping[str, MetricSums]
    """By label. The goal's is empty."""


def assemble(
    experiment: Experiment,
    epochs: Ints,
    between: Callable[[int, int], CellSums],
    arrivals: Mapping[str, Arrivals | None],
) -> Counts:
    """`epochs` ascend, and `between` gives the cells from one epoch to another, both included.

    The minutes of each period are added into its first, which leaves the planner's periods as they were.
    """
    cells = len(experiment.arms) * len(experiment.segment_names)
    kept, pieces = [], []
    for stretch in _stretches(epochs, cells * len(experiment.all_metrics)):
        numbers, piece = _laid_out(experiment, stretch, between)
        kept.append(numbers)
        pieces.append(piece)
        if sum(map(len, kept)) * cells * len(piece) > _MAX_SUMS:
            raise InvalidInputError(
                f"the data spans over {sum(map(len, kept)):,} hours or epochs, too many for so many cells"
            )
    metrics = {}
    for label in list(pieces[0]):
        parts = [piece.pop(label) for piece in pieces]
        everyone = _concatenated([part.everyone for part in parts])
        mature = [part.mature for part in parts if part.mature]
        metrics[label] = MetricCounts(
            everyone=everyone,
            mature=_concatenated(mature) if mature else everyone,
            arrivals=arrivals.get(label),
        )
    return Counts(epochs=np.concatenate(kept), goal=metrics.pop(""), metrics=metrics)


def with_metric(counts: Counts, label: str, **changes: Any) -> Counts:
    """With changes to one metric's `MetricCounts`."""
    if label:
        return replace(counts, metrics={**counts.metrics, label: replace(counts.metrics[label], **changes)})
    return replace(counts, goal=replace(counts.goal, **changes))


def arrivals_of(
    experiment: Experiment, slices: Ints, segments: Ints, users: Floats, mature_until: Micros | None = None
) -> Arrivals | None:
    """From mature users by slice and segment, each [N] and in any order."""
    came = users > 0
    if not came.any():
        return None
    numbers, rows = np.unique(slices[came].astype(np.int64), return_inverse=True)
    table = np.zeros((len(numbers), len(experiment.segment_names)))
    np.add.at(table, (rows, segments[came]), users[came])
    # The data says nothing of the time after its last user, so that time completes no cycle.
    width = slice_width(experiment)
    end = (int(numbers[-1]) + 1) * width
    until = end if mature_until is None else min(end, mature_until)
    return Arrivals(width=width, slices=numbers, users=table, complete_until=until)


def _stretches(epochs: Ints, cells: int) -> Iterator[Ints]:
    """At least one. None of them parts an hour's minutes."""
    hours = np.where(epochs < FIRST_MINUTE_EPOCH, epochs, epochs - (epochs - FIRST_MINUTE_EPOCH) % 60)
    wanted = hours[:: max(1, _CELLS_AT_A_TIME // cells)]
    cuts = np.unique(hours.searchsorted(wanted))[1:]
    yield from np.split(epochs, cuts)


def _laid_out(
    experiment: Experiment, epochs: Ints, between: Callable[[int, int], CellSums]
) -> tuple[Ints, dict[str, MetricSums]]:
    shape = (len(epochs), len(experiment.arms), len(experiment.segment_names))
    found = between(int(epochs[0]), int(epochs[-1])) if len(epochs) else between(0, -1)
    places = epochs.searchsorted(found.epochs) * shape[1] * shape[2] + found.cells

    def spread(values: Floats) -> Floats:
        table = np.zeros(shape)
        table.flat[places] = values
        return table

    metrics = {label: each.map(lambda sums: sums.map(spread)) for label, each in found.metrics.items()}
    first = int(epochs.searchsorted(FIRST_MINUTE_EPOCH))
    if first == len(epochs):
        return epochs, metrics
    periods = period_starts(epochs[first:], metrics[""].everyone.users[first:])
    starts = np.concatenate([np.arange(first), first + periods])
    return epochs[starts], {
        label: each.map(lambda sums: sums.merged(starts)) for label, each in metrics.items()
    }


def _concatenated(parts: Sequence[Sums]) -> Sums:
    pairs = [part.paired for part in parts if part.paired]
    paired = None
    if pairs:
        paired = PairedSums(
            total=np.concatenate([pair.total for pair in pairs]),
            scatter=np.concatenate([pair.scatter for pair in pairs]),
            cross=np.concatenate([pair.cross for pair in pairs]),
        )
    return Sums(
        users=np.concatenate([part.users for part in parts]),
        total=np.concatenate([part.total for part in parts]),
        scatter=np.concatenate([part.scatter for part in parts]),
        nonzero=np.concatenate([part.nonzero for part in parts]),
        paired=paired,
    )
