"""Starts, edits and stops experiments through the consumers' API, so that plans and verdicts keep coming."""

import time
from itertools import count
from random import Random

from tests.soak.visitors import Run
from tests.support.trial import document

_VISITS_A_RUN = 600
"""More than its verdicts need. While faults hold those back, the next experiment starts."""


class Operator:
    """One thread repeats `rotate`, and one for each consumer repeats `edit`."""

    def __init__(self, installation, verdicts, seed):
        self.steady = Run.named("steady", arms_differ=False)
        """It runs throughout."""
        self.runs = []
        """Those that every sidecar has had a plan for, oldest first."""
        self._installation = installation
        self._verdicts = verdicts
        self._random = Random(seed)
        self._edits = count()
        self._coming = self.steady
        self.stopped = set()

    def open_runs(self):
        """Those that take visitors."""
        return [run for run in self.runs if run is self.steady or self._is_open(run)]

    def edit(self, consumer):
        """No two edits give the same plan, so an epoch number that is used twice always shows."""
        if self.runs:
            number = next(self._edits)
            self._apply(self.steady, consumer, values=dict.fromkeys(self.steady.experiment.arms, number))

    def rotate(self):
        """Starts an experiment when the last has enough visitors, and stops those whose verdicts fell."""
        if self._coming is None and len(self.open_runs()) < 2:
            self._coming = Run.named(f"trial-{len(self.runs)}", arms_differ=True)
        if run := self._coming:
            name = run.experiment.name
            if all(
                any(plan["experiment"] == name for plan in sidecar.plans())
                for sidecar in self._installation.sidecars
            ):
                self.runs.append(run)
                self._coming = None
            else:
                self._apply(run, self.any_consumer())
        for run in self.runs[1:-2]:
            is_over = run not in self.stopped and run.stored_visits == run.visits and self._is_decided(run)
            path = f"/v1/experiments/{run.experiment.name}/stop"
            if is_over and self.any_consumer().ask(path, method="POST", body={}):
                self.stopped.add(run)

    def _is_open(self, run):
        return run.visits < _VISITS_A_RUN and not self._is_decided(run)

    def _is_decided(self, run):
        return run.experiment.name in self._verdicts.decided

    def _apply(self, run, consumer, **keys):
        path = f"/v1/experiments/{run.experiment.name}"
        consumer.ask(path, method="PUT", body=document(run.experiment) | keys)

    def any_consumer(self):
        now, consumers = time.monotonic(), self._installation.consumers
        return self._random.choice([one for one in consumers if one.was_up_since(now)] or consumers)
