"""The `epoch` method: each arm is judged on its own, from comparisons within epochs."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from trackstop.inference import hypotheses, sequences, tracking
from trackstop.inference.boundaries import z_scores
from trackstop.inference.gaussian_oracle import solve_gaussian
from trackstop.model.experiment import Experiment
from trackstop.model.sums import Floats
from trackstop.planner.comparison import MetricComparison
from trackstop.planner.history import History
from trackstop.planner.methods.evidence import Allocation, Estimate, Evidence
from trackstop.planner.policy import Policy
from trackstop.planner.questions import Question, goal_question


class EpochMethod:
    def __init__(
        self, experiment: Experiment, goal: MetricComparison, multiplicities: Sequence[float], policy: Policy
    ) -> None:
        self._experiment, self._goal, self._policy = experiment, goal, policy
        self.population = goal.population
        self.unmet = goal.sums.weight == 0
        self.importances = goal.importances
        self.evidence: Sequence[Evidence] = [
            _evidence(goal_question(experiment, goal, arm, multiplicity, policy.scales))
            for arm, multiplicity in enumerate(multiplicities, start=1)
        ]

    def estimate(self, arm: int) -> Estimate:
        question = self.evidence[arm - 1].question
        return Estimate() if question is None else estimate_of(question)

    def allocate(
        self, history: History, batch: int, guardrails: Mapping[int, Sequence[Question | None]]
    ) -> Allocation | None:
        """By the oracle's weights, with no tracking: an epoch without the control compares nothing."""
        live, floor = history.live_arms, self._policy.floor
        gaps = [self._gap(history, arm, guardrails.get(arm, ())) for arm in live]
        shares, importances = self.population.shares, self.population.importances
        if all(gaps):
            variances = self._variances([arm - 1 for arm in live])
        elif self._experiment.power is not None:  # Equal gaps need no outcomes.
            gaps, variances = [1.0] * len(live), np.ones((len(live) + 1, len(shares)))
        else:
            return None
        mode = self._experiment.mode
        weights = solve_gaussian(np.array(gaps), variances, importances, shares, mode, tolerance=0.02).weights
        served = history.served_arms
        weights = weights[-len(served) :]
        arms = np.zeros((len(self._experiment.arms), len(shares)))
        arms[served] = (1 - floor) * tracking.conditional(weights) + floor / len(served)
        if mode != "active":
            return Allocation(arms)
        matter, by_segment = importances != 0, weights.sum(axis=0) / weights.sum()
        return Allocation(arms, matter * ((1 - floor) * by_segment + floor / matter.sum()))

    def _gap(self, history: History, arm: int, guardrails: Sequence[Question | None]) -> float | None:
        """The gap on the goal that would need as many users as the arm's hardest open question."""
        goal = self.evidence[arm - 1].question
        if goal is None or not goal.lift.variance or (own := goal.boundary.distance(goal.gain)) is None:
            return None
        distances = [
            distance * math.sqrt(goal.lift.size / question.lift.size)
            for question in guardrails
            if question and (distance := question.boundary.distance(question.gain))
        ]
        error = math.sqrt(goal.lift.variance)
        has_won = history.stored_verdict(self._experiment.arms[arm]) is not None
        if self._experiment.power is not None or has_won:
            own = goal.gain.margin / error or 1.0
        if not has_won or self._experiment.find == "best" or not distances:
            distances.append(own)
        return min(distances) * error

    def _variances(self, rows: list[int]) -> Floats:
        """[1 + rows, J]. The larger of a pair's two variances is least when both arms count alike.

        So the oracle is the Gaussian one for every family, given the variances of the pairs.
        """
        sums = self._goal.sums
        pairs = (np.maximum(sums.pooled, sums.separate) / (sums.weight + self.unmet))[rows]
        variances = np.concatenate([pairs.sum(axis=0, keepdims=True) / len(rows), pairs])
        variances += 1e-12 * variances.max()
        return variances


def _evidence(question: Question | None) -> Evidence:
    if question is None:
        return Evidence(None, 0.0, {})
    statistic = max(z_scores(question.gain).values(), default=0) ** 2 / 2
    return Evidence(question.gain.value, question.gain.margin, question.log_risks, statistic, question)


def estimate_of(question: Question) -> Estimate:
    """With the confidence sequence, unless the data is too thin for any verdict."""
    lift, interval, relative_interval = question.lift, None, None
    if lift.variance > 0 and z_scores(question.gain):
        critical, reach = (
            question.mixture.critical_z_squared(lift.size),
            hypotheses.reach(lift, question.metric),
        )
        interval = sequences.interval(lift, critical, reach)
        relative_interval = sequences.relative_interval(lift, critical, reach)
    growth = question.boundary.growth(question.gain)
    return Estimate(
        lift=lift.value,
        relative_lift=lift.relative,
        error=lift.standard_error,
        interval=interval,
        relative_interval=relative_interval,
        level=1 - question.mixture.delta / question.mixture.multiplicity if interval else None,
        variance_reduction=lift.variance_reduction,
        pairs=lift.pairs,
        pairs_needed=growth.likely and growth.likely * lift.pairs,
        pairs_at_most=growth.at_most and growth.at_most * lift.pairs,
    )
