"""The parts of the report beside the goal's verdict. Each function gives a list by arm, the control first."""

import math
from collections.abc import Sequence

import numpy as np

from trackstop.inference import hypotheses, sequences
from trackstop.inference.lift import Lift
from trackstop.model.experiment import Metric
from trackstop.model.report import GuardrailReport, Interval, MetricReport, SegmentReport
from trackstop.model.sums import Floats
from trackstop.planner.assessment import Assessment
from trackstop.planner.history import History
from trackstop.planner.methods.epoch import estimate_of
from trackstop.planner.methods.evidence import Estimate
from trackstop.planner.settled import after_status


def means(assessment: Assessment, metric: Metric) -> list[float | None]:
    """Pooled over epochs. None for an arm with no mature users, or a ratio with no denominator."""
    counted = assessment.counts.of(metric)
    if counted is None:
        return [None] * len(assessment.experiment.arms)
    comparison = assessment.comparison(metric) if metric.label else None
    importances = (comparison.population if comparison else assessment.population).importances
    mature = counted.mature
    users = mature.users.sum(axis=0)
    values, divisors = _weighted(users, mature.total.sum(axis=0), importances), users.any(axis=1)
    if metric.per is not None and mature.paired:
        divisors = _weighted(users, mature.paired.total.sum(axis=0), importances)
    return [
        value / divisor if divisor else None
        for value, divisor in zip(values.tolist(), divisors.tolist(), strict=True)
    ]


def _weighted(users: Floats, total: Floats, importances: Floats) -> Floats:
    """[A]: Σ β·mean over an arm's segments, or its plain mean while a segment that matters is empty."""
    weighted = (total / np.maximum(users, 1)) @ importances
    complete = ((users > 0) | (importances == 0)).all(axis=1)
    return np.where(complete, weighted, total.sum(axis=1) / np.maximum(users.sum(axis=1), 1))


def guardrails(
    history: History, assessment: Assessment, harms: list[tuple[int, Metric]]
) -> list[dict[str, GuardrailReport]]:
    names = history.experiment.arms
    reports: list[dict[str, GuardrailReport]] = [{} for _ in names]
    for metric in history.experiment.guardrails:
        label, by_arm = metric.label, means(assessment, metric)
        reports[0][label] = GuardrailReport(goal=metric.goal, mean=by_arm[0])
        for arm in range(1, len(names)):
            stored, question = history.stored_guardrail(names[arm], label), assessment.guardrails(arm)[label]
            estimate = estimate_of(question) if question else Estimate()
            if stored:
                level = 1 - 2 * history.experiment.delta / assessment.multiplicities[arm - 1]
                estimate = after_status(stored, question, estimate, level)
            reports[arm][label] = GuardrailReport(
                status=stored.status if stored else "open",
                goal=metric.goal,
                mean=by_arm[arm],
                lift=estimate.lift,
                interval=estimate.interval,
                level=estimate.level,
                relative_lift=estimate.relative_lift,
                tolerance=question.gain.margin if question else None,
                standard_error=estimate.error,
                variance_reduction=estimate.variance_reduction,
                early_harm=(arm, metric) in harms,
            )
    return reports


def secondary(assessment: Assessment) -> list[dict[str, MetricReport]]:
    """δ is shared among all arms and secondary metrics."""
    experiment = assessment.experiment
    reports: list[dict[str, MetricReport]] = [{} for _ in experiment.arms]
    for metric in experiment.metrics:
        comparison, by_arm = assessment.comparison(metric), means(assessment, metric)
        lifts = comparison.lifts if comparison else [None] * (len(reports) - 1)
        risk = experiment.delta / (len(lifts) * len(experiment.metrics))
        intervals = _intervals(lifts, metric, risk)
        reports[0][metric.label] = MetricReport(goal=metric.goal, mean=by_arm[0])
        for arm, (lift, interval) in enumerate(zip(lifts, intervals, strict=True), start=1):
            reports[arm][metric.label] = MetricReport(
                goal=metric.goal,
                mean=by_arm[arm],
                lift=lift.value if lift else None,
                standard_error=lift.standard_error if lift else None,
                interval=interval,
                level=1 - risk if interval else None,
                relative_lift=lift.relative if lift else None,
                variance_reduction=lift.variance_reduction if lift else None,
            )
    return reports


def segments(assessment: Assessment) -> list[dict[str, SegmentReport]]:
    """The goal's lift in each segment. δ is shared among all arms and segments."""
    experiment = assessment.experiment
    reports: list[dict[str, SegmentReport]] = [{} for _ in experiment.arms]
    if not experiment.reads_segments:
        return reports
    names, lifts = experiment.segment_names, assessment.goal_comparison.by_segment()
    risk = experiment.delta / len(lifts)
    intervals = _intervals(lifts, experiment.metric, risk)
    for row, (lift, interval) in enumerate(zip(lifts, intervals, strict=True)):
        arm, segment = divmod(row, len(names))
        reports[arm + 1][names[segment]] = SegmentReport(
            lift=lift.value if lift else None,
            standard_error=lift.standard_error if lift else None,
            interval=interval,
            level=1 - risk if interval else None,
            relative_lift=lift.relative if lift else None,
        )
    return reports


def _intervals(lifts: Sequence[Lift | None], metric: Metric, risk: float) -> list[Interval | None]:
    """Confidence sequences, where the data is not too thin for one."""
    return [
        sequences.interval(
            lift, sequences.critical_z_squared(-math.log(risk), lift.size), hypotheses.reach(lift, metric)
        )
        if lift and hypotheses.variance_at_zero(lift, metric)
        else None
        for lift in lifts
    ]
