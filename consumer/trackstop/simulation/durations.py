"""The users that each method needs when every estimate sits at its true value.

Each function returns them by arm, [A], or None if no decision ever comes. `split` [A] is a fixed split.
"""

import math
from dataclasses import replace

import numpy as np

from trackstop.inference import thresholds, tracking
from trackstop.inference.boundaries import Mixture
from trackstop.inference.gaussian_oracle import solve_gaussian
from trackstop.inference.glr import glr, lifts
from trackstop.model.experiment import Experiment, Mode
from trackstop.model.sums import Floats
from trackstop.planner.policy import DEFAULT_POLICY
from trackstop.planner.questions import rule_of
from trackstop.simulation.measures import reach_of
from trackstop.simulation.paths import OUT_OF_SIGHT, starves_an_arm
from trackstop.simulation.problem import Problem


def under_glr(experiment: Experiment, problem: Problem, mode: Mode, split: Floats | None) -> Floats | None:
    """The paper's practical bound: the t at which the GLR, growing as t/T, meets the threshold."""
    if starves_an_arm(split):
        return None
    weights = problem.solve(mode).weights if split is None else split[:, None] * problem.shares
    rate = float(glr(problem.family, weights, problem.means, problem.importances).min())
    if rate * OUT_OF_SIGHT <= 1:
        return None
    arms, segments = weights.shape
    users = thresholds.users_to_cross(
        experiment.threshold, 1 / rate, math.log(experiment.delta), arms=arms, segments=segments
    )
    by_arm: Floats = users * weights.sum(1)
    return by_arm


def under_epoch(experiment: Experiment, problem: Problem, mode: Mode, split: Floats | None) -> Floats | None:
    """From one verdict to the next, since each frees its arm's traffic for the others.

    An arm's z² and its effective size both grow in step with its users, until z² meets the boundary.
    """
    gaps = distances(experiment, problem)
    if not gaps.all() or starves_an_arm(split):
        return None
    unit = np.abs(problem.importances).max()  # Their squares must neither overflow nor vanish.
    gaps = np.minimum(gaps, OUT_OF_SIGHT * unit) / unit
    problem = replace(problem, importances=problem.importances / unit)
    reach = reach_of(experiment.metric) * np.abs(problem.importances).sum()
    mixture = rule_of(experiment, experiment.metric, len(gaps)).mixture
    users, scores, sizes = np.zeros(len(gaps) + 1), np.zeros(len(gaps)), np.zeros(len(gaps))
    open_arms = np.arange(len(gaps))
    while len(open_arms):
        rows = np.concatenate(([0], open_arms + 1))
        if split is None:
            weights = allocation(problem, rows, gaps[open_arms], mode)
        else:
            weights = split[rows, None] * problem.shares
        variances, size_rates = _per_user(problem, rows, weights)
        if not variances.all() or (variances > OUT_OF_SIGHT * gaps[open_arms] ** 2).any():
            return None
        smaller = np.minimum(weights[0].sum(), weights[1:].sum(axis=1))
        variances += gaps[open_arms] * reach / smaller
        score_rates = gaps[open_arms] ** 2 / variances
        waits = [
            _wait(mixture, *state)
            for state in zip(scores[open_arms], score_rates, sizes[open_arms], size_rates, strict=True)
        ]
        wait = min(waits)
        scores[open_arms] += wait * score_rates
        sizes[open_arms] += wait * size_rates
        if split is None:
            users[rows] += wait * weights.sum(1)
        else:
            users += wait * split
        open_arms = np.delete(open_arms, waits.index(wait))
    return users


def distances(experiment: Experiment, problem: Problem) -> Floats:
    """[K], how far each arm is inside its easiest verdict. 0 is a tie that no margin settles."""
    gains = lifts(problem.means, problem.importances) * experiment.metric.sign
    margin = experiment.margin.size
    if experiment.margin.relative:
        margin *= abs(float(problem.means[0] @ problem.importances))
    return np.maximum(gains, margin - gains)


def allocation(problem: Problem, rows: np.ndarray, gaps: Floats, mode: Mode) -> Floats:
    """The planner's: the oracle for the variances of the pairs, with part of the traffic spread evenly."""
    floor, matter = DEFAULT_POLICY.floor, problem.importances != 0
    pairs = (problem.variances[0] + problem.variances[rows[1:]]) / 2
    variances = np.concatenate((pairs.mean(0)[None], pairs))
    weights = solve_gaussian(gaps, variances, problem.importances, problem.shares, mode).weights
    segments = problem.shares
    if mode == "active":
        segments = matter * ((1 - floor) * weights.sum(0) + floor / matter.sum())
    return ((1 - floor) * tracking.conditional(weights) + floor / len(rows)) * segments


def _per_user(problem: Problem, rows: np.ndarray, weights: Floats) -> tuple[Floats, Floats]:
    """For each arm after one user in all: its lift's variance (the larger of two), and its effective size."""
    matter = problem.importances != 0
    importances, weights = problem.importances[matter], weights[:, matter]
    means, variances = problem.means[rows][:, matter], problem.variances[rows][:, matter]
    inverse, part = 1 / weights[0] + 1 / weights[1:], weights[1:] / (weights[0] + weights[1:])
    together = (1 - part) * variances[0] + part * (variances[1:] + (1 - part) * (means[1:] - means[0]) ** 2)
    separate = variances[0] / weights[0] + variances[1:] / weights[1:]
    squares = importances**2
    variance = np.maximum(together * inverse @ squares, separate @ squares)
    return variance, np.abs(importances).sum() ** 2 / (inverse @ squares)


def _wait(mixture: Mixture, score: float, score_rate: float, size: float, size_rate: float) -> float:
    """The further users until z² meets a boundary that itself moves slowly with the effective size."""

    def to_boundary_after(wait: float) -> float:
        return max(mixture.critical_z_squared(max(size + wait * size_rate, 1e-9)) - score, 0) / score_rate

    wait = mixture.least_z_squared / score_rate
    for _ in range(8):
        # A small size makes the boundary fall fast, and averaging keeps that from oscillating.
        wait = (wait + to_boundary_after(wait)) / 2
    return to_boundary_after(wait)
