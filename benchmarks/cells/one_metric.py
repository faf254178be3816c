"""Hard traffic for an experiment with one metric. Each cell is a name and a trial without `power`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import structs

from benchmarks.cells.tables import baskets, described, hillstrom_spend
from benchmarks.study import RATES, SHARES, experiment_with, lifted
from trackstop.model.experiment import Experiment
from trackstop.planner import lifecycle
from trackstop.planner.history import History
from trackstop.planner.methods import Policy
from trackstop.simulation.traffic import Drift, Stale, Traffic
from trackstop.simulation.trials.engine import Trial

TENTHS = Policy(growth=0.1)
"""Half as many looks as the service has epochs, for half the work."""


TREND = Drift(period_users=25_000, factors=tuple(np.linspace(1, 2, 40)))
WEEKEND = Drift(period_users=50_000, factors=(1, 1, 1, 1, 1, 1.3, 1.3))
SHIFT = Drift(period_users=200_000, factors=(1, 1.5, 1.5, 0.7, 0.7))


@dataclass(frozen=True)
class Pause:
    since: int
    until: int

    def __call__(self, history: History, visitors: int, now: int) -> History:
        if self.since <= visitors < self.until and history.state == "running":
            return lifecycle.pause(history, now=now, by="study")
        return lifecycle.resume(history, now=now, by="study") if visitors >= self.until else history


@dataclass(frozen=True)
class Edit:
    at: int
    arms: tuple[str, ...]

    def __call__(self, history: History, visitors: int, now: int) -> History:
        if visitors < self.at or history.decided:
            return history
        return lifecycle.edit(
            history, structs.replace(history.experiment, arms=self.arms), now=now, by="study"
        )


@dataclass(frozen=True)
class Ramp:
    """`steps` pairs a number of visitors with the `traffic` from then on."""

    steps: tuple[tuple[int, float], ...]

    def __call__(self, history: History, visitors: int, now: int) -> History:
        part = max((part for since, part in self.steps if visitors >= since), default=0)
        if part <= history.experiment.traffic or history.state != "running":
            return history
        return lifecycle.edit(history, structs.replace(history.experiment, traffic=part), now=now, by="study")


def trial_of(experiment: Experiment, first: int, last: int, traffic: dict[str, Any], **more: Any) -> Trial:
    """Look from `first` visitors on, up to `last`."""
    more = {"policy": TENTHS, "least_batch": first, **more}
    return Trial(experiment=experiment, traffic=Traffic(**traffic), visitors=last, **more)


def _steady() -> Iterator[tuple[str, Trial]]:
    tie = {"means": lifted([0.05], 0)}
    yield (
        "A/A, 1 arm",
        trial_of(experiment_with(1), 100, 300_000, tie, policy=Policy()),
    )
    yield (
        "A/A, 4 arms, 4 segments",
        trial_of(experiment_with(4, SHARES), 10_000, 1_000_000, {"means": lifted(RATES, 0, 0, 0, 0)}),
    )
    yield (
        "A/A, 10 arms",
        trial_of(experiment_with(10), 10_000, 1_000_000, {"means": lifted([0.05], *[0] * 10)}),
    )
    edges = {"means": lifted([0.05], 0, 10)}
    yield (
        "effects of 0 and exactly the margin, 10%",
        trial_of(experiment_with(2, margin="10%"), 2_000, 2_000_000, edges),
    )
    rare = experiment_with(1, margin=0.003, split=[95, 5])
    yield (
        "exactly the margin, 0.1% to 0.4%, 95/5",
        trial_of(rare, 2_000, 2_000_000, {"means": lifted([0.001], 300)}),
    )
    early = experiment_with(1, [None] * 4)
    yield (
        "looks from the second user on",
        trial_of(early, 2, 1_000, {"means": lifted([0.05, 0.1, 0.5, 0.95], 0)}),
    )
    yield (
        "rates of 0.1%, 95/5",
        trial_of(experiment_with(1, split=[95, 5]), 2_000, 1_000_000, {"means": lifted([0.001], 0)}),
    )
    added = Edit(50_000, experiment_with(4).arms)
    yield (
        "A/A, 2 arms and 2 added later",
        trial_of(experiment_with(2), 5_000, 500_000, {"means": lifted([0.05], 0, 0, 0, 0)}, operator=added),
    )


def _moving() -> Iterator[tuple[str, Trial]]:
    three, near = experiment_with(3), {"means": lifted([0.05], 0, 2, -2)}
    for name, traffic, operator in (
        ("trend: rates double", {"drift": TREND}, None),
        ("weekend: rates 30% higher", {"drift": WEEKEND}, None),
        ("sudden shifts: +50%, then halved", {"drift": SHIFT}, None),
        ("a fifth assigned long before, in a trend", {"drift": TREND, "stale": Stale(share=0.2)}, None),
        (
            "a third on stale plans, with weekends",
            {"drift": WEEKEND, "stale": Stale(share=1 / 3, depth=0.3)},
            None,
        ),
        ("a pause across a shift", {"drift": SHIFT}, Pause(150_000, 300_000)),
    ):
        yield name, trial_of(three, 20_000, 1_000_000, near | traffic, operator=operator)

    clock = {
        "means": np.array([[0.1] * 4, [0.13, 0.13, 0.07, 0.07]]),
        "users_per_hour": 500,
        "hourly_shares": np.eye(4).repeat(6, axis=0),
    }
    yield (
        "segments follow the clock, opposite effects, `cycle`",
        trial_of(experiment_with(1, [None] * 4, cycle="1d"), 1_500, 100_000, clock),
    )
    yield (
        "segments follow the clock, declared shares, no `cycle`",
        trial_of(experiment_with(1, [0.25] * 4), 1_500, 100_000, clock),
    )
    yield (
        "segments follow the clock, with neither",
        trial_of(experiment_with(1, [None] * 4), 1_500, 100_000, clock),
    )
    sooner = {"means": lifted([0.1], 0), "users_per_hour": 500, "promptness": np.array([0.2, 0.9])}
    yield (
        "an arm converts sooner but no more",
        trial_of(experiment_with(1, metric={"window": "1d"}), 2_000, 150_000, sooner),
    )


def _interrupted() -> Iterator[tuple[str, Trial]]:
    potency = np.array([1 / 7] * 24 + [1])
    diluted = {"means": lifted([0.1], 10), "users_per_hour": 3_000, "potency": potency}
    week = experiment_with(1, margin="10%", metric={"window": "7d"})
    yield (
        "exactly the margin, paused 6 days of a 7-day window",
        trial_of(week, 72_000, 2_000_000, diluted, operator=Pause(72_000, 504_000)),
    )


def ramp(*percents: float, **keys: Any) -> Trial:
    """From 5% of the traffic to 20% and then all, while rates double. The arms have these lifts."""
    traffic = {"means": lifted([0.05], *percents), "drift": TREND, "users_per_hour": 5_000}
    experiment = experiment_with(len(percents), traffic="5%", **keys)
    return trial_of(experiment, 20_000, 1_000_000, traffic, operator=Ramp(((200_000, 0.2), (500_000, 1.0))))


def _launches() -> Iterator[tuple[str, Trial]]:
    yield "a ramp from 5% to 100%, in a trend", ramp(0, 0)
    mailing = {
        "means": lifted([0.05], 0),
        "users_per_hour": 120_000,
        "splits_by_minute": np.array([[0.95, 0.05]] * 30 + [[0.5, 0.5]]),
        "drift": Drift(period_users=60_000, factors=(1, *[1.6] * 99)),
    }
    yield (
        "`external`, 5% to 50% at half past as rates jump",
        trial_of(experiment_with(1, external=True, metric={"window": "10m"}), 20_000, 480_000, mailing),
    )


def _prices() -> Iterator[tuple[str, Trial]]:
    """The same revenue from a tenth as many buyers."""
    gaussian, prices = {"family": "gaussian"}, np.array([[10.0], [100.0]])
    plain, with_fee = described(baskets(prices, mean=1)), described(baskets(prices, mean=1, fee=1))
    even, uneven = experiment_with(1, metric=gaussian), experiment_with(1, metric=gaussian, split=[9, 1])
    yield "equal revenue from a tenth as many buyers", trial_of(even, 100, 20_000, plain)
    yield "a tenth as many buyers, 90/10", trial_of(uneven, 500, 100_000, plain)
    yield "a tenth as many buyers and a base fee", trial_of(even, 100, 20_000, with_fee)
    yield (
        "a tenth as many buyers and a base fee, 90/10",
        trial_of(uneven, 500, 100_000, with_fee),
    )
    segments = {"few": {"share": 0.2, "importance": 0.9}, "many": {"share": 0.8, "importance": 0.1}}
    weighted = experiment_with(1, metric=gaussian, segments=segments)
    yield (
        "a tenth as many buyers, a small segment matters most",
        trial_of(weighted, 500, 100_000, plain | {"means": np.ones((2, 2))}),
    )


def _sparse() -> Iterator[tuple[str, Trial]]:
    shares = 1 / np.arange(5, 55)
    many = {"means": lifted(np.linspace(0.02, 0.2, 50), 0), "shares": shares / shares.sum()}
    slow = {"users_per_hour": 20, "drift": Drift(period_users=480, factors=WEEKEND.factors)}
    yield "50 segments", trial_of(experiment_with(1, [None] * 50), 500, 50_000, many)
    yield (
        "20 users an hour, `external`",
        trial_of(experiment_with(1, external=True), 40, 5_000, {"means": lifted([0.1], 0)} | slow),
    )
    yield (
        "50 segments and 20 users an hour",
        trial_of(experiment_with(1, [None] * 50), 200, 10_000, many | slow),
    )
    yield (
        "50 segments and 20 users an hour, `external`",
        trial_of(experiment_with(1, [None] * 50, external=True), 200, 10_000, many | slow),
    )


def _outcomes() -> Iterator[tuple[str, Trial]]:
    gaussian = {"family": "gaussian"}
    revenue = described(hillstrom_spend(arms=3))
    yield "heavy-tailed revenue", trial_of(experiment_with(2, metric=gaussian), 500, 200_000, revenue)
    unequal = {"means": np.ones((2, 1)), "variances": np.array([[1.0], [25.0]])}
    yield (
        "equal means, variances 1 and 25, 90/10",
        trial_of(experiment_with(1, metric=gaussian, split=[9, 1]), 20, 10_000, unequal),
    )
    counts = {"means": np.full((3, 1), 0.5), "variances": np.full((3, 1), 3.0)}
    yield (
        "counts with 6 times the Poisson variance",
        trial_of(experiment_with(2, metric={"family": "poisson"}), 200, 20_000, counts),
    )
    profit = experiment_with(
        2,
        mode="active",
        metric=gaussian | {"goal": "decrease"},
        segments={"in": {"importance": 1}, "out": {"importance": -1}},
    )
    level = {"means": np.array([[5.0, 3], [6, 4], [4, 2]]), "variances": np.array([[1.0, 9]] * 3)}
    yield "active mode, importances 1 and −1", trial_of(profit, 250, 20_000, level)


def cells() -> Iterator[tuple[str, Trial]]:
    for group in (_steady, _moving, _interrupted, _launches, _sparse, _outcomes, _prices):
        yield from group()


def dense_cells() -> Iterator[tuple[str, Trial]]:
    """Five hard cells, with the service's own epochs and a look at every 1% of growth."""
    every = dict(cells())
    for name, first, last in (
        ("A/A, 1 arm", 100, 100_000),
        ("equal means, variances 1 and 25, 90/10", 20, 10_000),
        ("equal revenue from a tenth as many buyers", 100, 20_000),
        ("a tenth as many buyers, 90/10", 500, 100_000),
        ("a tenth as many buyers and a base fee, 90/10", 500, 100_000),
    ):
        trial = replace(every[name], policy=Policy(), look_growth=0.01, least_batch=first, visitors=last)
        yield f"{name}, dense looks", trial
