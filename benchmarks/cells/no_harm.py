"""Tests of no harm, and a few hundred accounts of very unequal size. In each trial all arms tie."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.cells import tables
from benchmarks.cells.one_metric import WEEKEND
from benchmarks.cells.tables import described
from benchmarks.cells.with_power import POWER
from benchmarks.study import RATES, SHARES, experiment_with, lifted
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.trials.engine import Trial
from trackstop.simulation.trials.runner import DEFAULT_MAX_USERS, closely

ACCOUNTS = 400


def cells() -> Iterator[tuple[str, Trial]]:
    rate = {"tolerance": "5%"}
    yield "a rate of 5%, tolerance 5%", _trial(rate, Traffic(means=lifted([0.05], 0), drift=WEEKEND))
    four = Traffic(means=lifted(RATES, 0, 0, 0, 0), drift=WEEKEND)
    yield "4 arms, 4 segments, tolerance 5%", _trial(rate, four, shares=SHARES)
    revenue = tables.baskets(np.tile(40 * tables.skewed(20, 1), (2, 1)), mean=2)
    capped = {"family": "gaussian", "cap": float(revenue.values.max()), "tolerance": "10%"}
    yield "capped revenue, tolerance 10%", _trial(capped, Traffic(**described(revenue)))
    errors = {"goal": "decrease", "tolerance": 0.001}
    yield "errors of 0.01%, tolerance 0.1 points", _trial(errors, Traffic(means=lifted([1e-4], 0)))


def accounts() -> Iterator[tuple[str, Trial]]:
    """A fifth of the accounts are idle. The largest of the others is over 200 times the median one."""
    sizes = np.ceil(20 * tables.skewed(500, 1.8))
    table = tables.baskets(np.tile(sizes, (2, 1)), mean=0.8 * sizes.mean())
    uncapped = Traffic(**described(replace(table, drifts_in_value=True)))
    cap = float(np.quantile(sizes, 0.9).round())
    capped = Traffic(**described(replace(table, values=table.values.clip(max=cap))))
    count: dict[str, Any] = {"family": "poisson"}
    for name, metric, traffic, keys in (
        ("orders, margin 50%", count, uncapped, {"margin": "50%"}),
        ("orders, margin 50%, 80/20", count, uncapped, {"margin": "50%", "split": [80, 20]}),
        ("capped orders, margin 50%", count | {"cap": cap}, capped, {"margin": "50%"}),
        ("orders, tolerance 50%", count | {"tolerance": "50%"}, uncapped, {}),
        ("orders, tolerance 50%, 20/80", count | {"tolerance": "50%"}, uncapped, {"split": [20, 80]}),
        ("errors, tolerance 50%", count | {"tolerance": "50%", "goal": "decrease"}, uncapped, {}),
        (
            "errors, tolerance 100%, 80/20",
            count | {"tolerance": "100%", "goal": "decrease"},
            uncapped,
            {"split": [80, 20]},
        ),
        ("capped orders, tolerance 50%", count | {"tolerance": "50%", "cap": cap}, capped, {}),
    ):
        yield f"accounts: {name}", replace(_trial(metric, traffic, **keys), visitors=ACCOUNTS, least_batch=10)


def _trial(metric: dict[str, Any], traffic: Traffic, **keys: Any) -> Trial:
    experiment = experiment_with(len(traffic.means) - 1, metric=metric, power=POWER, **keys)
    return closely(Trial(experiment=experiment, traffic=traffic, visitors=DEFAULT_MAX_USERS))
