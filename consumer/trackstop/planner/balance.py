"""A covariate precedes the exposure, so it cannot differ between arms. One that does biases the lift."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from trackstop.inference import sequences
from trackstop.inference.comparison import covariate_gaps
from trackstop.model.counts import Counts
from trackstop.model.units import Micros
from trackstop.planner.comparison import comparable_cells
from trackstop.planner.history import PLANNER, Change, History

FALSE_ALARM = 0.001
"""The chance that sound covariates ever raise the alarm."""


def unbalanced(history: History, counts: Counts, assignable: NDArray[np.bool_]) -> tuple[str, ...]:
    """The covariates that have ever differed between an arm and the control, among all users."""
    return (*history.unbalanced, *_differing(history, counts, assignable))


def _differing(history: History, counts: Counts, assignable: NDArray[np.bool_]) -> Iterator[str]:
    experiment = history.experiment
    for name in experiment.covariates:
        users = (counts.of(metric) for metric in experiment.all_metrics if metric.covariate == name)
        if name in history.unbalanced or (counted := next(filter(None, users), None)) is None:
            continue
        level = math.log((len(experiment.arms) - 1) * len(experiment.covariates) / FALSE_ALARM)
        gaps = covariate_gaps(comparable_cells(counted.everyone, counts.epochs, assignable))
        if any(
            gap and gap.variance and sequences.log_e_value(gap.value**2 / gap.variance, gap.size) >= level
            for gap in gaps
        ):
            yield name


def with_alarms(history: History, names: tuple[str, ...], now: Micros) -> History:
    """Store the `unbalanced` covariates. What rested on one is judged again, unless it has been acted on."""
    if not (new := [name for name in names if name not in history.unbalanced]):
        return history
    reason = f"the covariate {', '.join(new)} differs between the arms, and is no longer used"
    history = history.changed(Change(at=now, by=PLANNER, action="verdict", reason=reason), unbalanced=names)
    if history.serve is not None:
        return history
    labels = [metric.label for metric in history.experiment.all_metrics if metric.covariate in new]
    rested = [stored for stored in history.guardrails if stored.label in labels]
    return history.without(
        [*(history.verdicts if "" in labels else ()), *rested], now, "it used that covariate"
    )
