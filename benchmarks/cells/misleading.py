"""Arms with no lasting difference, whose first users suggest one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cells import tables
from benchmarks.cells.one_metric import trial_of
from benchmarks.cells.with_power import POWER
from benchmarks.study import experiment_with, lifted
from trackstop.simulation.trials.engine import Trial
from trackstop.simulation.trials.runner import DEFAULT_MAX_USERS, closely


class Cell(NamedTuple):
    name: str
    warning: str | None
    """What the report must say where the error rate cannot be kept."""
    without_power: Trial
    with_power: Trial


def cells() -> Iterator[Cell]:
    latency = tables.described(tables.time_outs())
    rare_sales = tables.described(tables.baskets(np.array([[600.0], [10.0]]), mean=0.3))
    for name, traffic, goal, cap in (
        ("0.5% of an arm's requests time out", latency, "decrease", 30_000),
        ("the control sells rarely, at 60 times the price", rare_sales, "increase", 600),
    ):
        metric = {"family": "gaussian", "goal": goal}
        yield _cell(f"{name}, with a `cap`", None, traffic, 100, metric=metric | {"cap": cap})
        yield _cell(f"{name}, with no `cap`", "uncapped", traffic, 100, metric=metric)
    novelty = {"means": lifted([0.1], 20), "users_per_hour": 500, "potency": np.array([1] * 48 + [0])}
    yield _cell("a novelty that lasts two days, with no `cycle`", "short_run", novelty, 1_000)


def _cell(name: str, warning: str | None, traffic: dict[str, Any], first_look: int, **keys: Any) -> Cell:
    plain = trial_of(experiment_with(1, **keys), first_look, 200_000, traffic, keeps_report=True)
    powered = Trial(
        experiment=experiment_with(1, margin="10%", power=POWER, **keys),
        traffic=plain.traffic,
        visitors=DEFAULT_MAX_USERS,
        keeps_report=True,
    )
    # The danger lies in the first users, so the looks start as early as without `power`.
    return Cell(name, warning, plain, replace(closely(powered), least_batch=first_look))
