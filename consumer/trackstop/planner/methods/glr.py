"""The `glr` method: the paper's Track-and-Stop, on counts pooled over epochs."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from trackstop.inference import estimates, glr, oracle, thresholds, tracking
from trackstop.inference.families import Family, Gaussian
from trackstop.model.counts import Counts
from trackstop.model.sums import Floats
from trackstop.planner.history import History
from trackstop.planner.methods.evidence import Allocation, Estimate, Evidence
from trackstop.planner.population import Population
from trackstop.planner.questions import Question

_FEW_USERS = 10
"""An arm with fewer has too rough an estimate of a Gaussian variance to decide by."""
_TOLERANCE = 0.05
"""The means are estimates, so weights nearer than this to their optimum would gain nothing."""


class GlrMethod:
    def __init__(self, history: History, counts: Counts, population: Population) -> None:
        self._history, self._counts = history, counts
        self._experiment = experiment = history.experiment
        self._users, self._total = counts.mature_users.sum(axis=0), counts.mature_total.sum(axis=0)
        self._family = estimates.family_of(experiment.metric, counts.goal.mature)
        self._means = estimates.cell_means(self._users, self._total)
        self._mature = float(self._users.sum())
        self._shape = {"arms": len(experiment.arms), "segments": len(experiment.segment_names)}
        self.population = population
        self.unmet = self._users[0] * self._users[1:] == 0
        self.importances = population.importances[None].repeat(len(self.unmet), axis=0)
        self._complete = np.vecdot(self.unmet, np.abs(self.importances)) == 0
        self.statistics: list[float] = glr.glr(
            self._family, self._users, self._means, population.importances
        ).tolist()
        """[K], the paper's GLR for each arm."""

    @cached_property
    def evidence(self) -> Sequence[Evidence]:
        return [self._evidence(arm) for arm in range(1, len(self._experiment.arms))]

    @cached_property
    def _lifts(self) -> list[float]:
        lifts: list[float] = glr.lifts(self._means, self.population.importances).tolist()
        return lifts

    def _evidence(self, arm: int) -> Evidence:
        metric, statistic = self._experiment.metric, self.statistics[arm - 1]
        # With an empty cell, the GLR is above 0 only if no mean in that cell could turn the sign.
        if not (self._complete[arm - 1] or statistic):
            return Evidence(None, 0.0, {})
        gain = metric.sign * self._lifts[arm - 1]
        estimated = metric.reducer.takes_values and metric.variances is None
        least = max(self._experiment.least_users, _FEW_USERS if estimated else 0)
        if self.population.waits_for or (least and self._users[[0, arm]].sum(axis=1).min() < least):
            return Evidence(gain, 0.0, {})
        risk = thresholds.log_risk(self._experiment.threshold, self._mature, statistic, **self._shape)
        return Evidence(gain, 0.0, {"better" if gain > 0 else "worse": risk}, statistic)

    def estimate(self, arm: int) -> Estimate:
        """The paper has no interval. This one ends where a quadratic GLR would meet the threshold."""
        if not self._complete[arm - 1]:
            return Estimate()
        experiment, importances = self._experiment, self.population.importances
        lift, baseline = self._lifts[arm - 1], float(self._means[0] @ importances)
        relative_lift = lift / abs(baseline) if baseline else None
        cells = np.ix_(np.array([0, arm]), np.flatnonzero(importances))
        variances = self._family.variance(self._means)[cells] / self._users[cells]
        error = math.sqrt((variances * importances[cells[1]] ** 2).sum())
        if not 0 < error < math.inf:
            return Estimate(lift=lift, relative_lift=relative_lift)
        log_delta, statistic = math.log(experiment.delta), self.statistics[arm - 1]
        radius = error * math.sqrt(
            2 * thresholds.threshold(experiment.threshold, self._mature, log_delta, **self._shape)
        )
        pairs, needed = float(1 / (1 / self._users[[0, arm]].sum(axis=1)).sum()), None
        if statistic >= 0.5:
            users = thresholds.users_to_cross(
                experiment.threshold, self._mature / statistic, log_delta, **self._shape
            )
            needed = pairs * users / self._mature
        return Estimate(
            lift=lift,
            relative_lift=relative_lift,
            error=error,
            interval=(lift - radius, lift + radius),
            level=1 - experiment.delta,
            pairs=pairs,
            pairs_needed=needed,
        )

    def allocate(
        self, history: History, batch: int, guardrails: Mapping[int, Sequence[Question | None]]
    ) -> Allocation:
        """Track the oracle's weights. Users who are not mature count too, or their gap is filled twice."""
        experiment, shares, rows = self._experiment, self.population.shares, history.served_arms
        means = estimates.smoothed_means(experiment.metric.reducer, self._users[rows], self._total[rows])
        family: Family = (
            Gaussian(self._family.variances[rows]) if isinstance(self._family, Gaussian) else self._family
        )
        solved = oracle.solve(
            family, means, self.population.importances, shares, experiment.mode, tolerance=_TOLERANCE
        )
        users = self._counts.users.sum(axis=0)
        owed = self._owed(users) if experiment.tracking == "cumulative" else None
        joint = tracking.track(
            users[rows],
            solved.weights,
            shares,
            experiment.mode,
            batch=batch,
            owed=None if owed is None else owed[rows],
        )
        arms, weights = np.zeros((2, *users.shape))
        arms[rows], weights[rows] = tracking.conditional(joint), solved.weights
        return Allocation(arms, joint.sum(axis=0), None if owed is None else weights)

    def _owed(self, users: Floats) -> Floats:
        """[A, J]: each epoch's users times its oracle weights. An epoch with none owes an even split."""
        epochs, owed = self._history.epochs, np.zeros(users.shape)
        sizes = np.diff([*(epoch.users for epoch in epochs), users.sum()]).clip(0)
        for epoch, size in zip(epochs, sizes.tolist(), strict=True):
            if epoch.weights:
                owed[: len(epoch.weights)] += size * np.array(epoch.weights)
            else:
                owed += size * self.population.shares / len(users)
        return owed
