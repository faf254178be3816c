"""The goal and the guardrails as normal estimates, which is all that a forecast needs of them.

Shapes use A for arms, K = A - 1 for the arms beside the control and J for segments. Functions of the two
arms' users take `inverse_control` and `inverse_arm`, one over those users, in arrays whose last axis is K.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from msgspec import structs

from trackstop.inference.boundaries import Triangle
from trackstop.inference.hypotheses import MISSING_EVENTS
from trackstop.inference.lift import FEW_OUTCOMES
from trackstop.model.experiment import Experiment, Margin, Metric, Mode
from trackstop.model.sums import Floats
from trackstop.planner.questions import Rule, rule_of
from trackstop.simulation.problem import as_counted, true_problem
from trackstop.simulation.traffic import Traffic

_APEX_ROUNDS = 6


@dataclass(frozen=True, kw_only=True)
class Measure:
    """One metric that decides."""

    metric: Metric
    margin: Margin
    """The goal's margin, or a guardrail's tolerance."""
    rule: Rule
    means: Floats
    variances: Floats
    """[A]: each arm's weighted mean, and that mean's variance times the arm's users."""
    spread: float
    """What weighting the segments multiplies a variance by, at the control's mix of them."""
    reach: float
    """How far one user can move an outcome, or 0 if the cap's term does not apply."""
    shape: Literal["rate", "count", "free"]
    """How the variance follows the mean: as μ(1 − μ), as μ, or not at all."""

    @property
    def lines(self) -> Triangle | None:
        """None for a goal without `power`."""
        return self.rule.boundary.lines

    @property
    def guards(self) -> bool:
        return self.rule.guards

    @property
    def size(self) -> float:
        """The margin or tolerance in the metric's units."""
        return self.margin.size * (abs(float(self.means[0])) if self.margin.relative else 1)

    @property
    def gains(self) -> Floats:
        """[K]"""
        return np.asarray((self.means[1:] - self.means[0]) * self.metric.sign)

    @property
    def tested_gains(self) -> Floats:
        """[K]. A guardrail has the goal's test, on the gain plus the tolerance."""
        return self.gains + self.size if self.guards else self.gains

    def line_variances(self, inverse_control: Floats, inverse_arm: Floats) -> tuple[Floats, Floats]:
        """The variances that the upper and the lower line take, before the cap's term."""
        control, arms = self.variances[0], self.variances[1:]
        both = inverse_control + inverse_arm
        part = inverse_control / both
        together = (1 - part) * control + part * (arms + (1 - part) * self.gains**2 * self.spread)
        at_zero = np.maximum(together * both, control * inverse_control + arms * inverse_arm)

        shift = self.size * self.metric.sign * (-1 if self.guards else 1)
        ratio = shift / self.means[0] if self.margin.relative and self.size else 0.0
        at_margin = at_zero + ratio * (2 + ratio) * control * inverse_control
        if self.shape != "free" and self.lines is not None:
            offset, pooled = 0 if ratio else shift, (1 - part) * self.means[0] + part * self.means[1:]
            level = ((1 - part) * self.means[0] + part * (self.means[1:] - offset)) / (1 + ratio * part)
            level = np.maximum(level, max(0, -offset))
            moved = (1 + ratio) ** 2 * self._following(level) * inverse_control
            moved += self._following((1 + ratio) * level + offset) * inverse_arm
            at_margin = np.maximum(at_margin, moved * self._scale(together, pooled))
        return (at_margin, at_zero) if self.guards else (at_zero, at_margin)

    def thinness(self, control_users: Floats, arm_users: Floats) -> Floats:
        """The factor by which the users must grow before the planner tests the margin on so few outcomes."""
        bounded_guardrail = self.guards and (self.metric.is_rate or self.metric.cap)
        if self.shape == "free" or not self.size or bounded_guardrail:
            return np.zeros(arm_users.shape)
        rates = np.minimum(self.means, 1 - self.means if self.shape == "rate" else 1)
        outcomes = np.minimum(rates[0] * control_users, rates[1:] * arm_users) / FEW_OUTCOMES
        missing = self.size / (1 / control_users + 1 / arm_users) / MISSING_EVENTS
        return np.asarray(1 / np.maximum(outcomes, missing))

    def most_users(self, split: Floats) -> float:
        """All arms' users when the last pair of lines meets, under a `split` [A]."""
        assert self.lines is not None
        lines, size = self.lines, self.size
        inverse_control, inverse_arm = np.full(len(split) - 1, 1 / split[0]), 1 / split[1:]
        per_gap = self.reach * np.maximum(inverse_control, inverse_arm)
        upper, lower = self.at(lines.pivot).line_variances(inverse_control, inverse_arm)
        apex = np.full(len(upper), lines.pivot * size)
        for _ in range(_APEX_ROUNDS):
            above = lines.upper(0) * (upper + per_gap * apex)
            below = -lines.lower(0) * (lower + per_gap * (size - apex))
            apex = size * (lines.upper_slope + above / np.maximum(above + below, 1e-300) / 2)
        return float(max(2 * (above + below).max() / size / size, self.thinness(split[:1], split[1:]).max()))

    def fixed_test_users(self) -> float:
        """All arms' users in a t-test with one look, an even split and the same error rates."""
        assert self.lines is not None
        variances = self.at(1.0).variances
        pair = float(variances[0] + variances[1:].max())
        return len(variances) * self.lines.fixed_information * pair / self.size / self.size

    def at(self, position: float) -> "Measure":
        """With every arm this far from the lower hypothesis towards the upper one."""
        gain = self.size * (position - 1 if self.guards else position)
        means = np.append(self.means[0], np.full(len(self.gains), self.means[0] + self.metric.sign * gain))
        variances = self.variances
        if self.shape != "free":
            means = means.clip(0, 1 if self.shape == "rate" else None)
            variances = self._scale(variances, self.means) * self._following(means)
        return replace(self, means=means, variances=variances)

    def _scale(self, variances: Floats, means: Floats) -> Floats:
        """The variances over what the shape alone gives at these means."""
        shaped = self._following(means)
        scale = np.full(shaped.shape, self.spread)
        np.divide(variances, shaped, out=scale, where=shaped > 0)
        return scale

    def _following(self, means: Floats) -> Floats:
        return np.maximum(means * (1 - means) if self.shape == "rate" else means, 0)


def lines_of(experiment: Experiment, metric: Metric) -> Triangle | None:
    return rule_of(experiment, metric, len(experiment.arms) - 1).boundary.lines


def reach_of(metric: Metric) -> float:
    return 0.0 if metric.is_rate else metric.cap or 0.0


def measures_of(experiment: Experiment, traffic: Traffic, mode: Mode, mixes: Floats) -> list[Measure]:
    """The goal, then the guardrails. `mixes` [A, J] holds each arm's mix of the counted segments."""
    measures = []
    for metric in (experiment.metric, *experiment.guardrails):
        alone = structs.replace(experiment, metric=metric)
        problem = as_counted(alone, true_problem(experiment, traffic, metric), mode)
        weights = np.divide(problem.importances**2, mixes, out=np.zeros(mixes.shape), where=mixes > 0)
        means, reach = problem.means @ problem.importances, reach_of(metric)
        if metric.per is not None:
            reach /= float(traffic.true_means(experiment, experiment.labelled(metric.per))[0])
        free = metric.reducer.takes_values or (problem.importances < 0).any()
        rate = metric.reducer.is_binary and means.max() <= 1
        measures.append(
            Measure(
                metric=metric,
                margin=metric.tolerance or experiment.margin,
                rule=rule_of(experiment, metric, len(experiment.arms) - 1),
                means=means,
                variances=np.vecdot(weights, problem.variances),
                spread=float(weights[0].sum()),
                reach=reach * float(np.abs(problem.importances).sum()),
                shape="free" if free else "rate" if rate else "count",
            )
        )
    return measures
