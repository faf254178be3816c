"""Turns any cell into two trials under `power`: all arms tie, or the first gains exactly the margin."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from benchmarks.cells.tables import described
from trackstop.model.experiment import Experiment, Margin
from trackstop.planner.methods import DEFAULT_POLICY
from trackstop.simulation.forecast.designs import Design
from trackstop.simulation.problem import true_problem
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.trials.engine import Trial
from trackstop.simulation.trials.runner import DEFAULT_MAX_USERS, closely

POWER = 0.8

_MARGINS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


def tie_and_win(trial: Trial) -> tuple[Trial, Trial]:
    """A cell with no margin gets the least of a few round ones whose lines meet within twice its users."""
    arms = len(trial.experiment.arms)
    traffic = _with_gains(trial.experiment, trial.traffic, np.zeros(len(trial.traffic.means) - 1))
    experiment = structs.replace(trial.experiment, power=POWER)
    # An arm that is added later has no part in the forecast.
    variances = None if traffic.variances is None else traffic.variances[:arms]
    at_start = replace(traffic, means=traffic.means[:arms], variances=variances)
    for size in () if experiment.margin.size else _MARGINS:
        experiment = structs.replace(experiment, margin=Margin(size=size, relative=True))
        split = np.array(experiment.split) if experiment.split else None
        design = Design(experiment=experiment, traffic=at_start, mode=experiment.mode, split=split)
        if design.most_users[0] <= 2 * trial.visitors:
            break
    tie = replace(
        trial, experiment=experiment, traffic=at_start, policy=DEFAULT_POLICY, visitors=DEFAULT_MAX_USERS
    )
    tie = replace(closely(tie), traffic=traffic, visitors=100 * trial.visitors)
    tie = replace(tie, least_batch=min(tie.least_batch, trial.least_batch))
    if trial.look_growth:  # A dense cell skips no look.
        tie = replace(tie, fastest_drift=None)
    return tie, gaining(tie, 1)


def gaining(trial: Trial, *margins: float) -> Trial:
    """With the first arms gaining so many margins, and the others tied."""
    experiment, traffic = trial.experiment, trial.traffic
    problem = true_problem(experiment, traffic)
    size = experiment.margin.size
    if experiment.margin.relative:
        size *= abs(problem.means[0] @ problem.importances)
    gains = np.pad(np.array(margins, float), (0, len(traffic.means) - 1 - len(margins)))
    return replace(trial, traffic=_with_gains(experiment, traffic, gains * size))


def _with_gains(experiment: Experiment, traffic: Traffic, gains: np.ndarray) -> Traffic:
    means = _weighted_means(experiment, traffic)
    targets = means[0] + experiment.metric.sign * np.append(0, gains)
    moved = _with_means(experiment, traffic, means, targets)
    assert np.allclose(_weighted_means(experiment, moved), targets), "the arms lack the gains asked for"
    return moved


def _weighted_means(experiment: Experiment, traffic: Traffic) -> np.ndarray:
    problem = true_problem(experiment, traffic)
    return problem.means @ problem.importances


def _with_means(experiment: Experiment, traffic: Traffic, means: np.ndarray, targets: np.ndarray) -> Traffic:
    if (table := traffic.table) is None:
        # A rate moves most where it has room, and a segment moves in the direction in which it counts.
        shape = traffic.means * (1 - traffic.means if experiment.metric.family == "bernoulli" else 1)
        shape = shape * np.sign(true_problem(experiment, traffic).importances)
        slopes = _weighted_means(experiment, replace(traffic, means=traffic.means + shape)) - means
        steps = (targets - means) / slopes
        return replace(traffic, means=traffic.means + steps[:, None] * shape)
    if table.drifts_in_value:
        table = replace(table, values=table.values * (targets / means)[:, None])
    else:
        usual = table.values[:, 0]
        chances = table.chances * ((targets - usual) / (means - usual))[:, None]
        chances[:, 0] = 1 - chances[:, 1:].sum(axis=1)
        table = replace(table, chances=chances)
    variances = traffic.variances
    if experiment.metric.per is None:
        variances = np.broadcast_to(described(table)["variances"], traffic.means.shape)
    means = traffic.means * (targets / means)[:, None]
    return replace(traffic, table=table, means=means, variances=variances)
