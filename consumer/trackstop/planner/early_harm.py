"""Finds harm before any user is mature. Within an epoch, all arms' users are equally young."""

import math

from trackstop.inference import hypotheses, sequences
from trackstop.model.experiment import Metric
from trackstop.planner.assessment import Assessment
from trackstop.planner.comparison import MetricComparison, comparable_cells
from trackstop.planner.history import History

FALSE_ALARM = 0.001
"""The chance that a harmless experiment ever raises the warning."""


def early_harm(history: History, assessment: Assessment) -> list[tuple[int, Metric]]:
    """The live arms, each with an open goal or guardrail that is clearly down among all its users."""
    experiment, found = history.experiment, []
    metrics = (experiment.metric, *experiment.guardrails)
    level = math.log((len(experiment.arms) - 1) * len(metrics) / FALSE_ALARM)
    for metric in metrics:
        arms = [arm for arm in history.live_arms if _is_open(history, experiment.arms[arm], metric)]
        if not arms or (comparison := _of_everyone(assessment, metric)) is None:
            continue
        for arm in arms:
            lift = comparison.lifts[arm - 1]
            if lift is None or metric.sign * lift.value >= 0:
                continue
            variance = hypotheses.variance_at_zero(lift, metric)
            if variance and sequences.log_e_value(lift.value**2 / variance, lift.size) >= level:
                found.append((arm, metric))
    return found


def _is_open(history: History, arm: str, metric: Metric) -> bool:
    return not (history.stored_guardrail(arm, metric.label) if metric.label else history.stored_verdict(arm))


def _of_everyone(assessment: Assessment, metric: Metric) -> MetricComparison | None:
    counted, mature = assessment.counts.of(metric), assessment.comparison(metric)
    if counted is None or mature is None or counted.everyone.users.sum() == counted.mature.users.sum():
        return mature
    cells = comparable_cells(counted.everyone, assessment.counts.epochs, assessment.assignment.assignable)
    population = mature.population.with_users(counted.everyone.users.sum(axis=(0, 1)))
    return MetricComparison(metric, cells, population, least_users=0)
