"""Figures from the jobs' results, the same for either engine."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks.reproduction.jobs import Key
from trackstop.model.sums import Floats
from trackstop.simulation.paper import Crossings
from trackstop.simulation.trials.engine import Run

Results = Mapping[Key, Any]


class Runs(NamedTuple):
    users: Floats
    decided: np.ndarray
    wrong: np.ndarray


def runs_of(result: Crossings | Sequence[Run]) -> Runs:
    if isinstance(result, Crossings):
        return Runs(result.users[-1], result.reached[-1], result.wrong[-1])
    return Runs(*(np.array([getattr(outcome, name) for outcome in result]) for name in Runs._fields))


def mean_and_error(values: Floats) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def ratio_and_error(values: Floats, baseline: Floats) -> tuple[float, float]:
    """Of two means over the same instances, by the delta method."""
    ratio = float(values.mean() / baseline.mean())
    return ratio, mean_and_error(values - ratio * baseline)[1] / float(baseline.mean())


def error_rates(crossings: Crossings) -> tuple[Floats, Floats]:
    """[L], the share of all runs that were wrong on first reaching each level, and its standard error."""
    rates = crossings.wrong.mean(1)
    return rates, np.sqrt(rates * (1 - rates) / crossings.wrong.shape[1])
