"""The questions that decide an experiment. Each is one comparison, and the boundary that judges it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from trackstop.inference import hypotheses
from trackstop.inference.boundaries import Boundary, Gain, Mixture, Point, Triangular, points, z_scores
from trackstop.inference.lift import Lift
from trackstop.inference.triangle import triangle
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.report import Verdict
from trackstop.planner.comparison import MetricComparison

_SPARE = 0.01
"""The part of α that a second way to the verdict `better` may add."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Question:
    """Whether an arm gains on the goal, or stays within a guardrail's tolerance.

    A guardrail's gain has the tolerance added, so `better` stands for passed, and the others for failed.
    """

    metric: Metric
    lift: Lift
    gain: Gain
    boundary: Boundary
    mixture: Mixture
    """Gives the interval while the question is open, under either boundary."""
    held: bool
    """No verdict may fall yet, as before a whole cycle."""
    log_risks: dict[Verdict, float]
    """Empty while held. `worse` is always the confidence sequence's."""

    @property
    def point(self) -> Point | None:
        """Its place in the triangle, by the variance of the line that is nearer."""
        if not isinstance(self.boundary, Triangular):
            return None
        upper, lower = points(self.gain)
        if upper is None or lower is None:
            return upper or lower
        return upper if upper.score >= self.boundary.lines.middle(upper.information) else lower


def goal_question(
    experiment: Experiment, goal: MetricComparison, arm: int, multiplicity: float, scales: Sequence[float]
) -> Question | None:
    if (lift := goal.lifts[arm - 1]) is None:
        return None
    metric, delta, margin = goal.metric, experiment.delta, goal.in_units(experiment.margin, lift)
    at_margin = 0.0
    if hypotheses.can_rule_out(lift, metric, margin):
        at_margin = hypotheses.variance_at(
            lift,
            metric,
            metric.sign * margin,
            relative=experiment.margin.relative,
            moved=experiment.power is not None,
        )
    gain = Gain(
        value=metric.sign * lift.value,
        margin=margin,
        size=lift.size,
        variance_at_zero=hypotheses.variance_at_zero(lift, metric),
        variance_at_margin=at_margin,
    )
    mixture = Mixture(delta=delta, multiplicity=multiplicity, scales=scales)
    boundary: Boundary = mixture
    if experiment.power is not None:
        boundary = Triangular.of_goal(delta, multiplicity, experiment.power)
    held = goal.is_held(arm)
    risks = {} if held else boundary.log_risks(gain)
    if boundary is not mixture and not held:
        if (harm := _proven("worse", gain, mixture)) is not None:
            risks["worse"] = harm
        # A percentage of nearly nothing is a margin that no gain would ever be tested against.
        if experiment.margin.relative and lift.baseline_may_be_zero:
            strict = replace(mixture, multiplicity=multiplicity / _SPARE)
            if (win := _proven("better", gain, strict)) is not None:
                risks["better"] = min(risks.get("better", 0.0), win)
    return Question(
        metric=metric, lift=lift, gain=gain, boundary=boundary, mixture=mixture, held=held, log_risks=risks
    )


def guardrail_question(
    experiment: Experiment, guardrail: MetricComparison, arm: int, multiplicity: float
) -> Question | None:
    if (lift := guardrail.lifts[arm - 1]) is None:
        return None
    metric, delta, guardrails = guardrail.metric, experiment.delta, len(experiment.guardrails)
    assert metric.tolerance is not None
    tolerance, at_tolerance = guardrail.in_units(metric.tolerance, lift), 0.0
    # Bounded outcomes have a known variance at the tolerance, however few were seen.
    if metric.is_rate or metric.cap or hypotheses.can_rule_out(lift, metric, tolerance):
        at_tolerance = hypotheses.variance_at(
            lift, metric, -metric.sign * tolerance, relative=metric.tolerance.relative, moved=True
        )
    gain = Gain(
        value=metric.sign * lift.value + tolerance,
        margin=tolerance,
        size=lift.size,
        variance_at_zero=at_tolerance,
        variance_at_margin=hypotheses.variance_at_zero(lift, metric),
    )
    boundary = Triangular(
        delta=delta, lines=triangle(delta / multiplicity, delta / guardrails), cautious=lift.thin
    )
    held = guardrail.is_held(arm)
    risks = {} if held else boundary.log_risks(gain)
    # The lower line is slow when the harm is many times the tolerance, which is when speed matters most.
    if not held and tolerance and gain.variance_at_margin:
        beyond = replace(gain, variance_at_zero=max(at_tolerance, gain.variance_at_margin))
        harm = _proven("worse", beyond, Mixture(delta=delta, multiplicity=multiplicity * guardrails))
        if harm is not None:
            risks["worse"] = harm
    mixture = Mixture(delta=delta, multiplicity=multiplicity)
    return Question(
        metric=metric, lift=lift, gain=gain, boundary=boundary, mixture=mixture, held=held, log_risks=risks
    )


def _proven(verdict: Verdict, gain: Gain, mixture: Mixture) -> float | None:
    """ln of the risk in saying that the gain is above 0 or below it, if the confidence sequence says so."""
    z = z_scores(gain).get(verdict, 0.0)
    if z * z < 2 * mixture.log_level:  # No e-value is above exp(z²/2).
        return None
    risk = mixture.log_risk(z, gain.size)
    return risk if risk <= math.log(mixture.delta) else None
