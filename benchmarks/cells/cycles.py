"""An arm whose effect follows the week, under `cycle = "7d"`. Each test starts on a Monday."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.cells.one_metric import Pause, Ramp
from benchmarks.cells.with_power import POWER
from benchmarks.study import experiment_with, lifted
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.trials.engine import Trial
from trackstop.simulation.trials.runner import closely

_WEEK = 168
_MOST_WEEKS = 60


def cells() -> Iterator[tuple[str, Trial, bool]]:
    """The last item says whether the first arm gains the margin of 5% over the week. Otherwise none gains."""
    name = "+8% on weekdays, −20% at weekends"
    yield name, weekly(8, -20), False
    ramp = Ramp(((48 * 600, 0.5), (96 * 600, 1.0)))
    yield f"{name}, a ramp", replace(weekly(8, -20, traffic=0.1), operator=ramp), False
    yield (
        f"{name}, a pause on the first weekend",
        replace(weekly(8, -20), operator=Pause(120 * 600, 168 * 600)),
        False,
    )
    yield f"{name}, 2 segments", weekly(8, -20, shares=[None, None]), False
    yield f"{name}, 4 arms", weekly(8, -20, arms=4, hourly=1_800), False
    yield "+16% on weekdays, −40% at weekends, 70 days", weekly(16, -40, hourly=110), False
    yield "−3% on weekdays, +25% at weekends", weekly(-3, 25), True
    yield "+5% on every day", weekly(5, 5), True
    yield "+5% on every day, `max_users` on day 3", weekly(5, 5, hourly=4_000, max_users=288_000), True


def weekly(
    weekdays: float, weekends: float, *, arms: int = 1, shares: Any = (), hourly: int = 600, **keys: Any
) -> Trial:
    """Every arm has these lifts, in percent. The planner looks at most every three hours."""
    experiment = experiment_with(
        arms, shares, margin="5%", power=POWER, cycle="7d", metric={"window": "1h"}, **keys
    )
    traffic = Traffic(
        means=lifted([0.03, 0.07] if shares else [0.05], *[weekdays] * arms),
        users_per_hour=hourly,
        potency=np.tile(np.repeat([1, weekends / weekdays], [120, 48]), _MOST_WEEKS),
    )
    trial = closely(Trial(experiment=experiment, traffic=traffic, visitors=hourly * _WEEK * _MOST_WEEKS))
    return replace(trial, least_batch=3 * hourly)
