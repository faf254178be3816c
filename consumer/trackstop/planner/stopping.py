"""What is kept of a triangular test: a look with each epoch, and an estimate that allows for the stop."""

import math
from dataclasses import dataclass

from msgspec.structs import replace
from scipy.special import ndtri

from trackstop.inference import hypotheses, sequences, stagewise
from trackstop.inference.boundaries import points
from trackstop.inference.lift import Lift
from trackstop.inference.stagewise import Seen
from trackstop.model.report import Interval
from trackstop.planner.assessment import Assessment
from trackstop.planner.history import History, Look
from trackstop.planner.questions import Question

_NEXT_TO_ZERO = 1e-6
"""In margins: where an interval ends that the upper line has put above 0, but the approximation has not."""


@dataclass(frozen=True, slots=True, kw_only=True)
class FinalEstimate:
    expected_lift: float
    """Too high in half of all experiments."""
    interval: Interval
    relative_interval: Interval | None
    level: float
    seen: Seen
    at_first_look: bool


def looks_now(history: History, assessment: Assessment) -> tuple[Look, ...]:
    """Where each open triangular test stands."""
    if history.experiment.power is None and not history.experiment.guardrails:
        return ()
    return tuple(
        Look(
            arm=arm,
            label=question.metric.label,
            information=_short(point.information),
            score=_short(point.score),
            size=_short(question.lift.size) if _is_watched(question) else 0.0,
        )
        for arm in history.live_arms
        for question in assessment.open_questions(history, arm)
        if question and (point := question.point)
    )


def _is_watched(question: Question) -> bool:
    """Whether either line could have ended the test here, so that going on says something of the gain."""
    return not question.held and not question.boundary.cautious and all(points(question.gain))


def final_estimate(history: History, arm: int, question: Question, *, upper: bool) -> FinalEstimate | None:
    """For a test that has just ended, at the `upper` line or not. None unless it is a triangular one."""
    at_upper, at_lower = points(question.gain)
    end = at_upper if upper else at_lower or at_upper
    if (lines := question.boundary.lines) is None or end is None:
        return None
    lift, metric, margin = question.lift, question.metric, question.gain.margin
    z, level, seen = -float(ndtri(lines.alpha)), 1 - 2 * lines.alpha, seen_of(lift)
    sizes = [
        look.size / lift.size * end.information
        for epoch in history.epochs
        for look in epoch.looks
        if look.arm == arm and look.label == metric.label and 0 < look.size < 0.999 * lift.size
    ]
    if sizes:
        low, median, high = stagewise.estimate(lines, end, first=min(sizes), previous=sizes[-1])
    elif metric.tolerance is None and lift.variance > 0:
        reach = hypotheses.reach(lift, metric)
        return FinalEstimate(
            expected_lift=lift.value,
            interval=sequences.interval(lift, z * z, reach),
            relative_interval=sequences.relative_interval(lift, z * z, reach),
            level=level,
            seen=seen,
            at_first_look=True,
        )
    else:
        median, radius = end.score / end.information, z / math.sqrt(end.information)
        low, high = median - radius, median + radius
    if upper:
        low = max(low, _NEXT_TO_ZERO)
    offset = 0 if metric.tolerance is None else 1
    low, median, high = (metric.sign * margin * (gain - offset) for gain in (low, median, high))
    low, high = sorted((low, high))
    return FinalEstimate(
        expected_lift=median,
        interval=(low, high),
        relative_interval=as_relative((low, high), lift),
        level=level,
        seen=seen,
        at_first_look=not sizes,
    )


def seen_of(lift: Lift) -> Seen:
    return Seen(lift.value, lift.variance, lift.size)


def as_relative(interval: Interval, lift: Lift) -> Interval | None:
    """Fieller's interval for a lift that has this absolute one."""
    if lift.variance <= 0:
        return None
    low, high = interval
    centred = replace(lift, value=(low + high) / 2)
    return sequences.relative_interval(centred, (high - low) ** 2 / (4 * lift.variance))


def _short(number: float) -> float:
    """Every epoch is stored for good, and short numbers keep the history small."""
    return float(f"{number:.5g}")
