"""Tests of no harm, and a few hundred accounts of very unequal size."""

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
    sizes, cap = np.ceil(20 * tables.skewed(500, 1.8)), 40

    def counts(factor: float = 1.0, cap: float = np.inf) -> Traffic:
        table = tables.baskets(np.tile(sizes, (2, 1)), mean=0.8 * sizes.mean())
        values = (table.values * [[1], [factor]]).clip(max=cap)
        return Traffic(**described(replace(table, values=values, drifts_in_value=True)))

    def cell(
        name: str, most: int, traffic: Traffic, metric: dict[str, Any], **keys: Any
    ) -> tuple[str, Trial]:
        trial = _trial({"family": "poisson", **metric}, traffic, unit="account", **keys)
        return f"{most:,} accounts, {name}", replace(trial, visitors=most, least_batch=10)

    def errors(name: str, most: int, traffic: Traffic, **metric: Any) -> tuple[str, Trial]:
        metric |= {"goal": "decrease", "tolerance": float(np.ptp(traffic.means))}
        return cell(f"{name}, an absolute tolerance, 80/20", most, traffic, metric, split=[80, 20])

    yield cell("orders, margin 50%", 400, counts(), {}, margin="50%")
    yield cell("orders, margin 50%, 80/20", 400, counts(), {}, margin="50%", split=[80, 20])
    yield cell("capped orders, margin 50%", 400, counts(cap=cap), {"cap": cap}, margin="50%")
    yield cell("capped orders, tolerance 50%", 400, counts(cap=cap), {"cap": cap, "tolerance": "50%"})
    yield errors("capped errors", 400, counts(7, cap), cap=cap)
    yield errors("errors", 400, counts(7))
    yield errors("errors", 20_000, counts(7))


def _trial(metric: dict[str, Any], traffic: Traffic, **keys: Any) -> Trial:
    experiment = experiment_with(len(traffic.means) - 1, metric=metric, power=POWER, **keys)
    return closely(Trial(experiment=experiment, traffic=traffic, visitors=DEFAULT_MAX_USERS))
