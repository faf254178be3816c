"""The generalised likelihood ratio of each arm against the control (the paper's equation 7).

Shapes use A for arms (the control first), K = A − 1 and J for segments. Any further axes, at the end of
every argument, hold independent problems.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trackstop.inference.families import Family, Gaussian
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
