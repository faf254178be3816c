"""Ratios, covariates and guardrails, under drift and the planner's own allocation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.cells import tables
from benchmarks.cells.one_metric import trial_of
from benchmarks.cells.tables import described
from benchmarks.cells.with_power import POWER
from benchmarks.study import experiment_with, lifted
from trackstop.simulation.traffic import Distribution, Drift, Table, Traffic
from trackstop.simulation.trials.engine import Trial
from trackstop.simulation.trials.runner import DEFAULT_MAX_USERS, closely

_WAVE = (1, 1.2, 1.4, 1.2, 1, 0.8, 0.6, 0.8)


def goals() -> Iterator[tuple[str, Trial]]:
    """Two arms tie with the control on a ratio, or on an outcome with a covariate."""
    keys = {"metric": {"family": "gaussian", "per": "orders"}, "metrics": {"orders": {"family": "poisson"}}}
    table = tables.orders_and_revenue([0.05, 0.07, 0.04])
    orders = table.mean_of(table.paired)
    ratios = table.mean_of(table.values) / orders
    ratio = {
        "means": ratios,
        "variances": table.mean_of((table.values - ratios * table.paired) ** 2) / orders,
        "table": table,
        "metrics": {"orders": Distribution(means=orders)},
        "drift": Drift(period_users=10_000, factors=_WAVE),
    }
    yield (
        "revenue per order; the arms differ in orders",
        trial_of(experiment_with(2, **keys), 4_000, 400_000, ratio),
    )
    rare = ratio | {"drift": Drift(period_users=2_000, factors=_WAVE)}
    uneven = experiment_with(2, split=[90, 5, 5], **keys)
    yield "revenue per order, 90/5/5", trial_of(uneven, 1_000, 100_000, rare)
    by_segment = {
        "means": np.tile([20.0, 60], (3, 1)),
        "variances": np.tile([400.0, 3_600], (3, 1)),
        "metrics": {"orders": Distribution(means=lifted([0.3, 0.1], 20, -20))},
        "drift": Drift(period_users=2_000, factors=_WAVE),
    }
    yield (
        "revenue per order, 2 segments",
        trial_of(experiment_with(2, [0.7, 0.3], **keys), 1_000, 100_000, by_segment),
    )

    adjusted = {"family": "gaussian", "covariate": "prior"}
    for kind in ("strong", "useless", "heavy-tailed", "missing for half"):
        spend = described(tables.spend_and_covariate(kind, arms=3))
        spend["drift"] = Drift(period_users=2_000, factors=_WAVE)
        yield f"a covariate: {kind}", trial_of(experiment_with(2, metric=adjusted), 1_000, 100_000, spend)
    rate = {
        "means": lifted([0.1, 0.3], 0, 0),
        "correlation": 0.6,
        "drift": Drift(period_users=2_000, factors=_WAVE),
    }
    yield (
        "a covariate for a rate, 2 segments",
        trial_of(experiment_with(2, [0.7, 0.3], metric={"covariate": "prior"}), 1_000, 100_000, rate),
    )


def with_covariate(kind: str, lift: float = 0.0, *, used: bool = True) -> Trial:
    """A rate of 5%, with a margin of 10%."""
    metric = {"covariate": "prior"} if used else {}
    table = tables.rate_and_covariate(kind, lift)
    traffic = Traffic(**described(table if used else replace(table, paired=None)))
    experiment = experiment_with(1, margin="10%", power=POWER, metric=metric)
    return closely(
        Trial(experiment=experiment, traffic=traffic, visitors=DEFAULT_MAX_USERS, keeps_report=True)
    )


def guardrails() -> Iterator[tuple[str, Trial, bool]]:
    """One arm clearly wins its goal. The last item says whether it is within its tolerance."""

    def errors(rate: float, percent: float) -> Distribution:
        return Distribution(means=lifted([rate], percent))

    yield "errors of 2%, tolerance 10%", _guarded(errors(2e-2, 10), "10%"), False
    yield "errors of 0.1%, tolerance 100%", _guarded(errors(1e-3, 100), "100%"), False
    yield "errors of 0.01%, tolerance 0.1 points", _guarded(errors(1e-4, 1_000), 0.001), False
    yield "errors of 1%, tolerance 50%, 95/5", _guarded(errors(1e-2, 50), "50%", split=[95, 5]), False
    yield "errors of 1%, tolerance 50%, 5/95", _guarded(errors(1e-2, 50), "50%", split=[5, 95]), False
    revenue = tables.baskets(np.tile(40 * tables.skewed(20, 1), (2, 1)), mean=2)
    revenue.chances[1] = revenue.chances[1] * 0.8 + 0.2 * (revenue.values[1] == 0)
    capped = {"family": "gaussian", "goal": "increase", "cap": float(revenue.values.max())}
    yield "capped revenue, tolerance 20%", _guarded(Distribution(**described(revenue)), "20%", capped), False
    hidden = Distribution(means=np.array([[0.02, 0.02], [0.02, 0.024]]))
    segments = {"a": {"share": 0.5, "importance": 1}, "b": {"share": 0.5, "importance": 0}}
    for mode in ("proportional", "active"):
        name = f"errors only in a segment of importance 0, tolerance 10%, {mode}"
        yield name, _guarded(hidden, "10%", segments=segments, mode=mode), False
    yield "25% more errors, tolerance 10%", _guarded(errors(2e-2, 25), "10%"), False
    yield "one user in 2,000 in a loop of 400 errors, tolerance 20%, a slow goal", _retry_loop(), False
    yield "no more errors, tolerance 10%", _guarded(errors(2e-2, 0), "10%"), True
    yield (
        "no more errors, of 0.1%, tolerance 100%, 95/5",
        _guarded(errors(1e-3, 0), "100%", split=[95, 5]),
        True,
    )


def _retry_loop() -> Trial:
    """The loop adds 40% to the errors. The guardrail often passes before the first such user has come."""
    chances = np.array([[0.5, 0.5, 0], [0.49975, 0.49975, 0.0005]])
    errors = Table(chances=chances, values=np.tile([0.0, 1, 400], (2, 1)))
    guardrail = {"family": "poisson", "goal": "decrease", "tolerance": "20%"}
    experiment = experiment_with(1, margin="5%", power=POWER, guardrails={"guarded": guardrail})
    traffic = Traffic(means=lifted([0.05], 7), metrics={"guarded": Distribution(**described(errors))})
    return closely(Trial(experiment=experiment, traffic=traffic, visitors=DEFAULT_MAX_USERS))


def _guarded(
    truth: Distribution, tolerance: float | str, metric: dict[str, Any] | None = None, **keys: Any
) -> Trial:
    guardrail = {"goal": "decrease", "tolerance": tolerance, **(metric or {})}
    experiment = experiment_with(1, margin="20%", power=0.99, guardrails={"guarded": guardrail}, **keys)
    # Under drift, an arm stays exactly at a tolerance only if that is in percent.
    drift = Drift(period_users=2_000, factors=_WAVE) if isinstance(tolerance, str) else None
    traffic = Traffic(means=lifted([0.1] * truth.means.shape[1], 30), metrics={"guarded": truth}, drift=drift)
    return closely(Trial(experiment=experiment, traffic=traffic, visitors=DEFAULT_MAX_USERS))
