"""Small inputs for `analyze`, `plan` and `simulate`, in every mode, family and method.

The pinned answers are to exactly these bytes, so add a case and never change one.
"""

import json
import random
from dataclasses import dataclass, field

from tests.support.released import V0_1, V0_2

START = 1_750_000_000
"""In Unix seconds, and long enough ago that every user is mature."""

_HOUR = 3_600
_SHARES = {"x": {"share": 0.6}, "y": {"share": 0.4}}
_RATES = [[0.20, 0.40], [0.32, 0.50], [0.12, 0.30]]
_ORDERS = [[1.0, 2.0], [1.3, 2.4], [0.8, 1.6]]
_SPEND = [[5.0, 8.0], [5.8, 8.6], [4.4, 7.2]]
_SPEND_VARIANCE = 4.0


@dataclass(frozen=True, kw_only=True)
class Case:
    keys: dict = field(default_factory=dict)
    """Of the experiment file, apart from the name, the arms and the metric."""
    metric: dict = field(default_factory=dict)
    means: list
    traffic: dict = field(default_factory=dict)
    """Further keys of the means file."""
    data: str = "users"
    """`users`, `counts` or `log`."""
    users: int = 1_500
    simulate: tuple = ()
    plan: tuple = ()
    """Further flags."""
    hours: int = 3
    errors: list | None = None
    """The rates of the metric `errors`, in the shape of `means`."""
    orders: list | None = None
    """The means of the metric `orders`. With them, `means` are those of one order's value."""

    @property
    def arms(self):
        return ["a", "b", "c"][: len(self.means)]

    @property
    def family(self):
        return self.metric.get("family", "bernoulli")

    def write(self, folder):
        """Writes the inputs, and returns the arguments of each command by its name."""
        spec, means = folder / "experiment.json", folder / "means.json"
        metric = {"name": "purchase", **self.metric}
        spec.write_text(json.dumps({"name": "trial", "arms": self.arms, "metric": metric, **self.keys}))
        variances = {"variances": _SPEND_VARIANCE} if self.family == "gaussian" else {}
        further = {label: {"means": rows} for label in ("errors", "orders") if (rows := getattr(self, label))}
        metrics = {"metrics": further} if further else {}
        means.write_text(json.dumps({"means": self.means, **variances, **metrics, **self.traffic}))
        data = folder / ("data.jsonl" if self.data == "log" else "data.csv")
        write = {"users": _table_of_users, "counts": _table_of_counts, "log": _log}[self.data]
        lines = write(list(self._visits()))
        data.write_text("\n".join(lines) + "\n")
        runs = ["--runs", 3, "--seed", 7, "--workers", 1, "--max-users", 20_000]
        return {
            "analyze": ["analyze", spec, data],
            "plan": ["plan", spec, means, "--daily-users", 500, *self.plan],
            "simulate": ["simulate", spec, means, *runs, *self.simulate],
        }

    def _visits(self):
        """Only `random()` is drawn, as it alone is the same in every Python."""
        draw = random.Random(1).random
        for number in range(self.users):
            arm = int(draw() * len(self.arms))
            segment = int(draw() >= 0.6) if len(self.means[0]) == 2 else 0
            mean, further = self.means[arm][segment], {}
            if self.orders:
                further["orders"] = len(_conversion_values("poisson", self.orders[arm][segment], draw))
            values = [
                value
                for _ in range(further.get("orders", 1))
                for value in _conversion_values(self.family, mean, draw)
            ]
            if self.errors:
                further["errors"] = int(draw() < self.errors[arm][segment])
            if "covariate" in self.metric:  # It follows the user's own luck, and so not the arm.
                further["prior"] = round(10 + sum(values) - mean + 6 * draw(), 2)
            yield _Visit(
                user=f"u{number}",
                ts=START + number * self.hours * _HOUR // self.users,
                arm=self.arms[arm],
                segment="xy"[segment],
                values=values,
                further=further,
            )


@dataclass(frozen=True, kw_only=True)
class _Visit:
    user: str
    ts: int
    arm: str
    segment: str
    values: list
    further: dict
    """The further metrics and the covariate, by label."""


def _conversion_values(family, mean, draw):
    if family == "gaussian":
        return [round(mean + _SPEND_VARIANCE**0.5 * (sum(draw() for _ in range(12)) - 6), 2)]
    chances = 1 if family == "bernoulli" else 20
    return [1 for _ in range(chances) if draw() < mean / chances]


def _table_of_users(visits):
    yield ",".join(["user,ts,arm,segment,value", *visits[0].further])
    for visit in visits:
        row = (visit.user, visit.ts, visit.arm, visit.segment, sum(visit.values), *visit.further.values())
        yield ",".join(map(str, row))


def _table_of_counts(visits):
    cells = {}
    for visit in visits:
        epoch = (visit.ts - START) // _HOUR
        cells.setdefault((epoch, visit.arm, visit.segment), []).append(sum(visit.values))
    yield "epoch,arm,segment,users,total,squares,nonzero"
    for (epoch, arm, segment), outcomes in sorted(cells.items()):
        total, squares = round(sum(outcomes), 4), round(sum(each**2 for each in outcomes), 4)
        yield f"{epoch},{arm},{segment},{len(outcomes)},{total},{squares},{sum(map(bool, outcomes))}"


def _log(visits):
    """With repeats, visitors who sign in, and conversions before the exposure and after the window."""
    for number, visit in enumerate(visits):
        anonymous = {"anonymous_id": f"device-{number}"} if number % 10 == 0 else {}
        place = {"experiment": "trial", "arm": visit.arm, "segment": visit.segment}
        events = [{"type": "exposure", **(anonymous or {"user": visit.user}), **place, "ts": visit.ts}]
        if "prior" in visit.further:
            events[0]["covariates"] = {"prior": visit.further["prior"]}
        if visit.further.get("errors"):
            events.append(
                {
                    "type": "conversion",
                    "metric": "errors",
                    "user": visit.user,
                    **anonymous,
                    "ts": visit.ts + 5,
                }
            )
        bought = {"type": "conversion", "metric": "purchase", "user": visit.user, **anonymous}
        for order, value in enumerate(visit.values):
            events.append({**bought, "value": value, "id": f"order-{order}", "ts": visit.ts + 60 + order})
        if number % 7 == 1 and not anonymous:
            events += [{**bought, "value": 9, "ts": visit.ts + delay} for delay in (-1, _HOUR + 1)]
        yield from map(json.dumps, events * (2 if number % 13 == 0 else 1))


def _first_segment(means):
    return [row[:1] for row in means]


_POISSON, _GAUSSIAN = {"family": "poisson"}, {"family": "gaussian"}
_GLR = {"method": "glr", "segments": _SHARES}
_EPOCH = {"segments": _SHARES}
_WEIGHTED = {"x": {"share": 0.6, "importance": 0.3}, "y": {"share": 0.4, "importance": 0.7}}

_OF_0_1 = {
    "defaults": Case(means=[[0.2], [0.35]]),
    "bernoulli-proportional": Case(keys=_EPOCH | {"margin": "5%", "cycle": "7d"}, means=_RATES, data="log"),
    "bernoulli-active": Case(keys={"mode": "active", "segments": _WEIGHTED}, means=_RATES),
    "bernoulli-agnostic": Case(keys=_EPOCH | {"mode": "agnostic", "delta": 0.1}, means=_RATES, data="counts"),
    "bernoulli-oblivious": Case(keys=_EPOCH | {"mode": "oblivious"}, means=_RATES, users=4_500),
    "bernoulli-tie": Case(keys={"margin": 0.08}, means=[[0.3], [0.3]], users=6_000, data="counts"),
    "bernoulli-endless-tie": Case(keys={"max_users": 2_000}, means=[[0.3], [0.3]], users=300),
    "bernoulli-external": Case(
        keys={"external": True, "split": [2, 1]}, means=[[0.2], [0.35]], data="log", users=900
    ),
    "poisson-proportional": Case(
        keys={"segments": {"x": {}, "y": {}}, "default_segment": "x", "lateness": "2h"},
        metric=_POISSON | {"window": "30m"},
        means=_ORDERS,
        traffic={"shares": [0.6, 0.4]},
        data="log",
    ),
    "poisson-decrease": Case(
        keys={"split": [2, 1, 1]},
        metric=_POISSON | {"goal": "decrease", "cap": 3},
        means=_first_segment(_ORDERS),
        traffic={"variances": 2.0},
    ),
    "gaussian-capped": Case(
        keys=_EPOCH | {"margin": "2%", "on_decision": "ship_best"},
        metric=_GAUSSIAN | {"cap": 10},
        means=_SPEND,
        data="log",
    ),
    "gaussian-drifting": Case(
        metric=_GAUSSIAN,
        means=_first_segment(_SPEND),
        traffic={"drift": {"period_users": 500, "factors": [1, 1.3]}},
        data="counts",
        simulate=("--sampler", "uniform"),
    ),
    "glr-bernoulli-proportional": Case(keys=_GLR, means=_RATES, users=4_500),
    "glr-bernoulli-active": Case(
        keys=_GLR | {"mode": "active", "segments": _WEIGHTED, "tracking": "cumulative"}, means=_RATES
    ),
    "glr-bernoulli-oblivious": Case(
        keys=_GLR | {"mode": "oblivious", "threshold": "proven"}, means=_RATES, data="counts", users=9_000
    ),
    "glr-poisson-agnostic": Case(
        keys=_GLR | {"mode": "agnostic"},
        metric=_POISSON,
        means=_ORDERS,
        simulate=("--sampler", "best_challenger"),
    ),
    "glr-gaussian-estimated": Case(keys=_GLR, metric=_GAUSSIAN | {"goal": "decrease"}, means=_SPEND),
    "glr-gaussian-known": Case(
        keys=_GLR | {"mode": "active"},
        metric=_GAUSSIAN | {"variances": [[4, 5], [3, 4], [4, 4]]},
        means=_SPEND,
        data="counts",
    ),
    "glr-gaussian-oblivious": Case(
        keys=_GLR | {"mode": "oblivious"}, metric=_GAUSSIAN | {"variances": 4, "spread": 1.5}, means=_SPEND
    ),
    "glr-round-by-round": Case(
        keys=_GLR, means=[[0.1, 0.3], [0.5, 0.7]], users=200, simulate=("--round-by-round",)
    ),
}

_POWER = {"margin": "20%", "power": 0.8}
_ERRORS = {"guardrails": {"errors": {"goal": "decrease", "tolerance": "50%"}}}
_ORDERS_METRIC = {"orders": {"name": "purchase", "family": "poisson"}}
_WEEKS = {"hours": 15 * 24, "data": "counts", "simulate": ("--daily-users", 500)}

_OF_0_2 = {
    "power": Case(keys=_POWER, means=[[0.2], [0.3]], plan=("--days", 14)),
    "power-open": Case(keys=_POWER | {"max_users": 2_000}, means=[[0.2], [0.22]], users=400),
    "power-tie": Case(keys=_POWER, means=[[0.3], [0.3]], users=4_000, data="counts"),
    "power-segments": Case(keys=_POWER | {"segments": _WEIGHTED}, means=_RATES),
    "find-best": Case(keys=_POWER | {"find": "best"}, means=[[0.2], [0.3], [0.45]]),
    "find-any": Case(keys=_POWER | {"find": "any", "min_users": 300}, means=[[0.2], [0.21], [0.4]]),
    "guardrail-passed-and-failed": Case(
        keys=_POWER | _ERRORS, means=[[0.2], [0.35], [0.4]], errors=[[0.2], [0.2], [0.5]], data="log"
    ),
    "guardrail-segments": Case(
        keys=_ERRORS | {"segments": _WEIGHTED},
        means=_RATES[:2],
        errors=[[0.2, 0.3], [0.2, 0.33]],
        users=3_000,
    ),
    "ratio-goal": Case(
        keys={"margin": "5%", "power": 0.9, "metrics": _ORDERS_METRIC},
        metric=_GAUSSIAN | {"per": "orders", "cap": 40},
        means=_first_segment(_SPEND[:2]),
        orders=[[1.0], [1.1]],
        users=4_000,
    ),
    "ratio-secondary": Case(
        keys={"metrics": _ORDERS_METRIC | {"basket": _GAUSSIAN | {"name": "purchase", "per": "orders"}}},
        metric=_GAUSSIAN | {"cap": 40},
        means=_first_segment(_SPEND[:2]),
        orders=[[1.0], [1.3]],
        data="log",
    ),
    "covariate": Case(
        keys={"margin": "5%", "power": 0.8},
        metric=_GAUSSIAN | {"covariate": "prior", "cap": 15},
        means=_first_segment(_SPEND[:2]),
        traffic={"correlation": 0.7},
        data="log",
    ),
    "covariate-segments": Case(
        keys=_EPOCH, metric=_GAUSSIAN | {"covariate": "prior"}, means=_SPEND[:2], traffic={"correlation": 0.7}
    ),
    "cycle": Case(keys=_POWER | _EPOCH | {"cycle": "7d"}, means=_RATES[:2], users=7_500, **_WEEKS),
    "cycle-ramp": Case(
        keys=_POWER | {"cycle": "1d", "traffic": "50%"},
        means=[[0.2], [0.3]],
        hours=60,
        users=3_000,
        simulate=("--daily-users", 2_000),
    ),
}

CASES = {V0_1: _OF_0_1, V0_2: _OF_0_2}
