"""The most users that an experiment can take, a fixed test's users, and the smallest margin that fits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from trackstop.model.experiment import Experiment, Margin
from trackstop.model.sums import Floats
from trackstop.planner.questions import race_of
from trackstop.simulation.measures import Measure
from trackstop.simulation.paths import OUT_OF_SIGHT, needs_of, planned_split, starves_an_arm

_LEAST_MARGIN, _MOST_MARGIN = 1e-15, 1e15
_MOST_RELATIVE_MARGIN = 100.0


def opening_split(measures: Sequence[Measure], split: Floats | None) -> Floats:
    """[A], the fixed split, or the planner's while every comparison is open."""
    return planned_split(np.maximum(needs_of(measures).max(axis=0), 1e-300)) if split is None else split


def most_users(experiment: Experiment, measure: Measure, split: Floats) -> float:
    """The users by which every arm has its verdict on this metric. Infinite if there is no such number."""
    if measure.lines is None or not _is_in_sight(measure) or starves_an_arm(split):
        return math.inf
    users = max(measure.most_users(split), experiment.least_users_for(measure.metric) / split.min())
    if experiment.find == "best" and not measure.guards and len(split) > 2:
        two_noisiest = np.sort(measure.variances[1:] / split[1:])[-2:].sum()
        users = max(users, 2 * race_of(experiment).lead * two_noisiest / measure.size**2)
    return float(users)


def fixed_test_users(measure: Measure) -> float:
    return measure.fixed_test_users() if measure.lines and _is_in_sight(measure) else math.inf


def smallest_margin(goal: Measure, fits: Callable[[Measure], bool]) -> Margin | None:
    """The least margin, rounded up to three figures, with which the goal `fits`. None if none does.

    It is of the same kind as the experiment's own, and relative if that has none.
    """
    baseline = abs(float(goal.means[0]))
    relative = goal.margin.relative if goal.margin.size else baseline > 0
    low, high = _LEAST_MARGIN, _MOST_RELATIVE_MARGIN if relative else _MOST_MARGIN
    if goal.shape != "free" and (goal.metric.sign < 0 or goal.shape == "rate"):
        room = baseline if goal.metric.sign < 0 else 1 - baseline  # No arm can gain more.
        high = min(high, room / (baseline or 1) if relative else room)

    def fits_at(size: float) -> bool:
        return fits(replace(goal, margin=Margin(size=size, relative=relative)))

    if high < low or not fits_at(high):
        return None
    while high > low * 1.0001:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if fits_at(middle) else (middle, high)
    unit = 10 ** (math.floor(math.log10(high)) - 2)
    return Margin(size=float(f"{math.ceil(high / unit) * unit:.3g}"), relative=relative)


def _is_in_sight(measure: Measure) -> bool:
    needs = needs_of([measure])
    return bool(needs.all() and needs.max() < OUT_OF_SIGHT)
