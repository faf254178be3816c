"""The generalised likelihood ratio of each arm against the control (the paper's equation 7).

Shapes use A for arms (the control first), K = A − 1 and J for segments. Any further axes, at the end of
every argument, hold independent problems.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trackstop.inference.paper.families import Family, Gaussian
from trackstop.model.experiment import Threshold
from trackstop.model.sums import Floats

_ROUNDING = 1e-14
_TOLERANCE = 1e-6
"""The error of a dual value goes with the square of this."""
_LEAST_GAP = 1e-60
_LEAST_PULL = 1e-40
_LEAST_VARIANCE = 1e-100


class Alternative(NamedTuple):
    """For each arm, the likeliest means under which it ties with the control."""

    cost: Floats
    """[K], Σ weight·d(μ, λ). It is the dual value, so an inexact solve can only understate it."""
    shifts: Floats
    """[2J, K], λ − μ."""
    divergences: Floats
    """[2J, K], d(μ, λ): the gradient of the cost in the weights."""
    price: Floats
    response: Floats
    """As in `Move`. If each weight grows by a fraction x, the cost bends by −min_y θ·Σ response·(x − y)²."""


@dataclass(frozen=True)
class Comparisons:
    """Each arm beside the control. Cells are [2J, K]: the control's J segments, then the arm's."""

    family: Family
    means: Floats
    pulls: Floats
    """How much of the gap a unit rise of the cell's mean closes."""
    gaps: Floats
    """[K], at least 0, in units of the largest importance."""

    def closest(self, weights: Floats, tolerance: float) -> Alternative:
        """`weights` are [2J, K] and above 0."""
        apart = self.gaps > _LEAST_GAP
        gaps = np.where(apart, self.gaps, 1e-30)
        shifts, price, response = self.family.move(weights, self.means, self.pulls, gaps, tolerance)
        shifts = shifts * apart
        divergences = self.family.divergence(self.means, shifts)
        cost = (weights * divergences).sum(0) + price * (self.gaps * apart - (self.pulls * shifts).sum(0))
        return Alternative(np.maximum(cost, 0), shifts, divergences, price, response)


def lifts(means: Floats, importances: Floats) -> Floats:
    """[K], each arm's weighted mean less the control's. What rounding alone explains is an exact tie."""
    differences = ((means[1:] - means[0]) * importances).sum(1)
    sizes = np.abs(means * importances).sum(1)
    return np.where(np.abs(differences) > _ROUNDING * sizes[1:], differences, 0.0)


def pair(cells: Floats) -> Floats:
    """Lay [A, J] out as [2J, K]."""
    arms, segments = cells.shape[:2]
    paired = np.empty((2 * segments, arms - 1, *cells.shape[2:]), cells.dtype)
    paired[:segments] = cells[0, :, None]
    paired[segments:] = cells[1:].swapaxes(0, 1)
    return paired


def compare(family: Family, means: Floats, importances: Floats) -> Comparisons:
    importances = importances / np.maximum(np.abs(importances).max(0), 1e-300)
    differences = lifts(means, importances)
    # The solvers divide by pulls. One this small closes no gap that floating point can hold.
    importances = np.where(np.abs(importances) < _LEAST_PULL, _LEAST_PULL, importances)
    pulls = np.concatenate((importances, -importances))[:, None] * np.copysign(1.0, differences)
    if isinstance(family, Gaussian):
        family = Gaussian(np.maximum(pair(family.variances), _LEAST_VARIANCE))
    return Comparisons(family, pair(means), pulls, np.abs(differences))


def glr(family: Family, users: Floats, means: Floats, importances: Floats) -> Floats:
    """[K], from `users` and `means` [A, J] and `importances` [J]. The paper's Λ is the least of them.

    A cell with no users may have any mean at no cost, and its entry in `means` is ignored.
    """
    known = users > 0
    if isinstance(family, Gaussian):
        known &= np.isfinite(family.variances)
        family = Gaussian(np.where(known, family.variances, 1.0))
    if known.all():
        return compare(family, means, importances).closest(pair(users), _TOLERANCE).cost
    comparisons = compare(family, np.where(known, means, 0.0), importances)
    weights = pair(np.where(known, users, 0.0))
    return _concede(comparisons, weights == 0).closest(np.where(weights > 0, weights, 1.0), _TOLERANCE).cost


def _concede(comparisons: Comparisons, empty: np.ndarray) -> Comparisons:
    """Move every empty cell that matters as far as it can go towards a tie, where it then stays."""
    family, pulls = comparisons.family, comparisons.pulls
    free = empty & (np.abs(pulls) > _LEAST_PULL)
    shifts = np.where(free, np.where(pulls > 0, family.highest, family.lowest), 0.0)
    gaps = np.maximum(comparisons.gaps - (pulls * shifts).sum(0), 0)
    return Comparisons(family, comparisons.means + np.where(np.isfinite(shifts), shifts, 0.0), pulls, gaps)


# Stopping thresholds β(t, δ) for the GLR, and their inverses. Every risk is a natural logarithm.
#
# `stylised` is the paper's ln((1 + ln t)/δ). `proven` is Proposition 21 of Kaufmann and Koolen, "Mixture
# Martingales Revisited" (JMLR 2021), with rank 2J and 2^K answers. `arms` counts the control.

_LN_ZETA = math.log(math.pi**2 / 3)
_LN_LN = math.log(math.log(1.5))
_KNEE = 1 / math.log(1.5)


def threshold(kind: Threshold, t: float, log_delta: float, *, arms: int, segments: int) -> float:
    if kind == "stylised":
        return _stylised_time_penalty(t) - log_delta
    rank = 2 * segments
    return _proven_time_penalty(t, rank) + rank * calibration((_log_wrong_answers(arms) - log_delta) / rank)


def log_risk(kind: Threshold, t: float, statistic: float, *, arms: int, segments: int) -> float:
    """ln δ̂: the least δ whose threshold the statistic has reached after t users, and at most 1."""
    if kind == "stylised":
        return min(0.0, _stylised_time_penalty(t) - statistic)
    rank = 2 * segments
    level = (statistic - _proven_time_penalty(t, rank)) / rank
    if level <= calibration(0.0):
        return 0.0
    return min(0.0, _log_wrong_answers(arms) - rank * (_h(2 * _g_inverse(level / 2) - _LN_ZETA) - 1))


def users_to_cross(
    kind: Threshold, characteristic_time: float, log_delta: float, *, arms: int, segments: int
) -> float:
    """The paper's practical bound: the t that solves t = T*·β(t, δ)."""
    users = characteristic_time
    for _ in range(20):  # β grows like ln ln t, so each round gains a digit or two.
        users = characteristic_time * threshold(kind, users, log_delta, arms=arms, segments=segments)
    return users


def calibration(x: float) -> float:
    """Kaufmann and Koolen's C(x) for exponential families, which is x + O(ln x)."""
    return 2 * _g((_h_inverse(1 + x) + _LN_ZETA) / 2)


def _stylised_time_penalty(t: float) -> float:
    return math.log1p(math.log(max(t, 1.0)))


def _proven_time_penalty(t: float, rank: int) -> float:
    return 3 * rank * math.log1p(math.log(max(t, rank) / rank))


def _log_wrong_answers(arms: int) -> float:
    return math.log(2 ** (arms - 1) - 1)


def _h(u: float) -> float:
    return u - math.log(u)


def _h_inverse(x: float) -> float:
    """On u ≥ 1. Lambert's W would need exp(−x), which underflows for the risks that matter here."""
    if x <= 1:
        return 1.0
    u = x + math.log(2 * x)  # Above the root of a convex function, so Newton's steps fall to it.
    for _ in range(60):
        step = (_h(u) - x) * u / (u - 1)
        u -= step
        if step <= 1e-15 * u:
            break
    return u


def _g(x: float) -> float:
    if x < _h(_KNEE):
        return 1.5 * (x - _LN_LN)
    u = _h_inverse(x)
    return u * math.exp(1 / u)


def _g_inverse(y: float) -> float:
    if y < 1.5 * _KNEE:
        return y / 1.5 + _LN_LN
    u = y  # Solve u·exp(1/u) = y, again from above.
    for _ in range(60):
        step = (u - y * math.exp(-1 / u)) / (1 - 1 / u)
        u -= step
        if step <= 1e-15 * u:
            break
    return _h(u)
