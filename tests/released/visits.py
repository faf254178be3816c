"""Native events whose counts are known as they are made, and the means to send them and wait for them."""

import json
import tempfile
from collections import Counter
from pathlib import Path

from tests.support.traffic import now
from tests.support.waiting import wait_until_equal

QUICK_GROUP = ("--kafka-option", "session.timeout.ms=3000", "--kafka-option", "heartbeat.interval.ms=300")
PATIENT = ("--deadline", "30s")
"""A sidecar with this waits for Redis, however busy the machine."""
GUARDED = {"margin": "30%", "power": 0.8, "guardrails": {"errors": {"goal": "decrease", "tolerance": 0.2}}}
GUARDED_RATES = {"a": (0.3, 0.2), "b": (0.7, 0.2), "c": (0.8, 0.7)}
"""With 200 users in each arm, `b` ships, and `c` is better but fails the guardrail."""
HALF_JUDGED_RATES = GUARDED_RATES | {"c": (0.35, 0.2)}
"""`c` has no verdict, so the experiment runs on."""


class Visits:
    """The users of one experiment, given as its file's content. Use quarters as values: they add exactly."""

    def __init__(self, experiment):
        self.experiment = experiment
        self.name = experiment["name"]
        self._users, self._totals = Counter(), Counter()

    def add(self, user, arm, values=(), *, segment=None, epoch=0, device=None, ts=None):
        """The events of a new user who converts once for each value. With `device`, they sign in to do so."""
        metric, ts = self.experiment["metric"], ts or now()
        outcomes = {"bernoulli": min(len(values), 1), "poisson": len(values), "gaussian": sum(values)}
        self._users[arm, segment or "all"] += 1
        self._totals[arm, segment or "all"] += outcomes[metric.get("family", "bernoulli")]
        place = {"experiment": self.name, "arm": arm, "segment": segment, "epoch": epoch}
        seen = {"type": "exposure", "user": None if device else user, "anonymous_id": device, "ts": ts}
        bought = {"type": "conversion", "metric": metric["name"], "user": user, "anonymous_id": device}
        orders = [
            {**bought, "value": value, "id": f"order-{number}", "ts": ts + number}
            for number, value in enumerate(values)
        ]
        return [seen | place, *orders]

    def at_rates(self, prefix, users, **rates):
        """So many users in each of the arms named, of whom exactly that share converts.

        They come at one instant, so that those who convert do not mature before the others.
        """
        ts = now()
        return [
            event
            for arm, rate in rates.items()
            for number in range(users)
            for event in self.add(
                f"{prefix}-{arm}-{number}", arm, [1] * (number < round(rate * users)), ts=ts
            )
        ]

    def with_errors(self, prefix, users, **rates):
        """As `at_rates`, with two rates for each arm: that of the goal, and that of the metric `errors`."""
        events = self.at_rates(prefix, users, **{arm: goal for arm, (goal, _) in rates.items()})
        error = {"type": "conversion", "metric": "errors", "ts": events[0]["ts"]}
        return events + [
            error | {"user": f"{prefix}-{arm}-{users - 1 - number}"}
            for arm, (_, rate) in rates.items()
            for number in range(round(rate * users))
        ]

    @property
    def cells(self):
        return {cell: (users, self._totals[cell]) for cell, users in self._users.items()}


def cells_of(report, *, mature=False):
    """A report's counts in the shape of `Visits.cells`."""
    users, total = ("mature_users", "mature_total") if mature else ("users", "total")
    return {
        (cell["arm"], cell["segment"]): (cell[users], cell[total])
        for cell in report["cells"]
        if cell[users] or cell[total]
    }


def report_of(consumer, name):
    return consumer.json(f"/v1/experiments/{name}")


def expect_cells(consumer, name, cells, *, mature=False):
    wait_until_equal(lambda: cells_of(report_of(consumer, name), mature=mature), cells, timeout=120)


def assign(sidecar, name, user, **parameters):
    query = "".join(f"&{key}={value}" for key, value in parameters.items())
    return sidecar.json(f"/v1/assign?experiment={name}&user={user}{query}")


def apply(trackstop, experiment):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "experiment.json"
        path.write_text(json.dumps(experiment))
        trackstop.run("apply", path, "--by", "ann")
