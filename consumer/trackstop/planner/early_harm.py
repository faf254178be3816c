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
    """The live arms, each with a goal or a guardrail that is clearly down among all its users."""
    experiment, found = history.experiment, []
    metrics, live = (experiment.metric, *experiment.guardrails), history.live_arms
    level = math.log((len(experiment.arms) - 1) * len(metrics) / FALSE_ALARM)
    for metric in metrics if live else ():
        if (comparison := _of_everyone(assessment, metric)) is None:
            continue
        for arm in live:
            if (lift := comparison.lifts[arm - 1]) is None:
                continue
            harm = -metric.sign * lift.value
            # A pass has accepted harm up to the tolerance.
            if metric.tolerance and history.stored_guardrail(experiment.arms[arm], metric.label):
                harm -= comparison.in_units(metric.tolerance, lift)
            variance = hypotheses.variance_at_zero(lift, metric) if harm > 0 else 0.0
            if variance and sequences.log_e_value(harm**2 / variance, lift.size) >= level:
                found.append((arm, metric))
    return found


def _of_everyone(assessment: Assessment, metric: Metric) -> MetricComparison | None:
    counted, mature = assessment.counts.of(metric), assessment.comparison(metric)
    if counted is None or mature is None or counted.everyone.users.sum() == counted.mature.users.sum():
        return mature
    cells = comparable_cells(counted.everyone, assessment.counts.epochs, assessment.assignment.assignable)
    population = mature.population.with_users(counted.everyone.users.sum(axis=(0, 1)))
    return MetricComparison(mature.metric, cells, population, least_users=0)
