"""Experiments and counts from a few numbers."""

from dataclasses import replace

import numpy as np

from tests.inference.users import sums_of
from trackstop.config.experiment_schema import parse_experiment
from trackstop.model.counts import Arrivals, Counts, MetricCounts
from trackstop.model.sums import Sums
from trackstop.model.units import HOUR
from trackstop.planner import lifecycle
from trackstop.planner.step import report_of, step


def experiment(arms=("control", "a"), metric=None, **keys):
    return parse_experiment(
        {"name": "x", "arms": list(arms), "metric": {"name": "m", **(metric or {})}, **keys}
    )


def started(*arguments, **keys):
    return lifecycle.start(experiment(*arguments, **keys), now=0, by="test")


def _cells(values):
    """[A], [A, J] or [E, A, J] as [E, A, J]."""
    array = np.array(values, dtype=float)
    return array[None, :, None] if array.ndim == 1 else array[None] if array.ndim == 2 else array


def counts(users, total, *, squares=None, nonzero=None, young=0, epochs=None, **more):
    """Mature `users`, with outcomes of 0 or 1 unless `squares` is given, and `young` others in each cell."""
    users, total = _cells(users), _cells(total)
    mature = Sums.from_squares(
        users=users,
        total=total,
        squares=total if squares is None else _cells(squares),
        nonzero=_cells(nonzero) if nonzero is not None else total if squares is None else users,
    )
    everyone = Sums.from_squares(
        users=users + young, total=total, squares=mature.squares, nonzero=mature.nonzero
    )
    of_goal = {key: more.pop(key) for key in ("arrivals", "inside_backfill") if key in more}
    return Counts(
        epochs=np.array(range(len(users)) if epochs is None else epochs, dtype=np.int64),
        goal=MetricCounts(everyone=everyone, mature=mature, **of_goal),
        **more,
    )


def with_metrics(goal, **others):
    """The counts `goal`, with the goal of each of `others` as the metric of that label."""
    return replace(goal, metrics={label: other.goal for label, other in others.items()})


def counts_of(outcomes, paired=None):
    """From each mature user's outcome, as [epoch][arm][segment][user]."""
    sums = sums_of(outcomes, paired)
    return Counts(epochs=np.arange(len(outcomes)), goal=MetricCounts(everyone=sums, mature=sums))


def no_counts(history):
    nothing = np.zeros((0, len(history.experiment.arms), len(history.experiment.segment_names)))
    return counts(nothing, nothing)


def arrivals(by_hour, *, first=0, complete_until=None):
    users = np.array(by_hour, dtype=float)
    until = (first + len(users)) * HOUR if complete_until is None else complete_until
    return Arrivals(width=HOUR, slices=first + np.arange(len(users)), users=users, complete_until=until)


def analyze(data, *arguments, **keys):
    history = lifecycle.start(experiment(*arguments, **keys), now=0, by="test", assigned_elsewhere=True)
    return report_of(history, data, 0)


def after(history, *batches):
    for batch in batches:
        history = step(history, batch, 1).history
    return history


def warnings(report):
    return {warning.kind: warning.message for warning in report.warnings}


THREE = ("control", "a", "b")
A_WINS = counts([10_000] * 2, [1_000, 1_400])
A_LOSES = counts([10_000] * 2, [1_400, 1_000])
A_WINS_B_TIES = counts([10_000] * 3, [1_000, 1_400, 1_000])
BOTH_WIN = counts([10_000] * 3, [1_000, 1_400, 1_600])
