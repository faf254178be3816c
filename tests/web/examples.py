"""Experiments with counts that a test dictates, on a real store."""

import json
from urllib.parse import quote

import numpy as np

from tests.support.commands import http
from trackstop.model.counts import Counts, MetricCounts
from trackstop.model.experiment import Experiment, Margin, Metric
from trackstop.model.sums import Sums
from trackstop.planner import lifecycle
from trackstop.planner.step import step
from trackstop.service.experiments import Experiments

ARMS = ("control", "short", "long")

# (users, conversions) for each of ARMS.
EARLY = [(200, 20), (200, 22), (200, 19)]
DECISIVE = [(5000, 500), (5000, 1000), (5000, 200)]
NO_WINNER = [(5000, 1000), (5000, 500), (5000, 200)]
ONE_HARMFUL = [(5000, 500), (5000, 505), (5000, 200)]
LOST_EXPOSURES = [(5000, 500), (2500, 1000), (5000, 200)]
TWO_WINNERS = [(5000, 500), (5000, 1000), (5000, 800)]

GUARDRAILS = (Metric(name="error", label="errors", goal="decrease", tolerance=Margin(size=0.02)),)

AWKWARD_NAMES = [
    "a/b/stop",
    "ends/",
    'say "hi" \\n {x} 100%2F?#&+',
    "結帳 مرحبا 🙂",
    "line\nbreak\x1b[2J\n",
    "[red]</title><img src=x onerror=\"document.title='ran'\">{{ 7 * 7 }}",
]


def experiment(name="copy", arms=ARMS, **fields):
    return Experiment(name=name, arms=arms, metric=Metric(name="purchase"), **fields)


def guarded(rows, errors):
    """Rows for an experiment with `guardrails=GUARDRAILS`: `errors` has each arm's users with an error."""
    return {"": rows, "errors": [(users, count) for (users, _), count in zip(rows, errors, strict=True)]}


def counts(rows, segments=1):
    """Mature users of the first epoch, the same in every segment. A dict gives rows by metric."""
    by_label = rows if isinstance(rows, dict) else {"": rows}
    metrics = {label: _metric_counts(each, segments) for label, each in by_label.items()}
    return Counts(epochs=np.array([0]), goal=metrics.pop(""), metrics=metrics)


def _metric_counts(rows, segments):
    users, total = (np.array(rows, float).T[:, None, :, None]).repeat(segments, axis=3)
    sums = Sums.from_squares(users=users, total=total, squares=total, nonzero=total)
    return MetricCounts(everyone=sums, mature=sums)


def planned(rows, subject=None):
    """The history and the report after one step of the planner, with no store."""
    subject = subject or experiment()
    history = lifecycle.start(subject, now=0, by="test")
    stepped = step(history, counts(rows, len(subject.segment_names)), 60_000_000)
    return stepped.history, stepped.report


class FedExperiments(Experiments):
    def __init__(self, url):
        super().__init__(url)
        self._rows = {}

    def counts(self, entry):
        rows = self._rows.get(entry.uid)
        return counts(rows, len(entry.experiment.segment_names)) if rows else super().counts(entry)

    def begin(self, rows=None, name="copy", **fields):
        history = self.apply(experiment(name, **fields), by="test")
        self.feed(rows, name)
        return history

    def feed(self, rows, name="copy"):
        self._rows[self.catalog.entry(name).uid] = rows


class Api:
    def __init__(self, url):
        self.url = url

    def call(self, path, **options):
        status, text = http(self.url + path, **options)
        return status, json.loads(text)

    def report(self, name="copy"):
        return self.call(f"/v1/experiments/{quote(name, safe='')}")[1]

    def change(self, verb, name="copy", **options):
        return self.call(f"/v1/experiments/{quote(name, safe='')}/{verb}", method="POST", **options)
