"""Oracle weights for Gaussian outcomes, where the inner problem has a closed form.

The cost of a tie for arm b is Δ_b² / (2·Σ_j β_j²·(σ²_0j/w_0j + σ²_bj/w_bj)). At the optimum an arm's weights
are its standard deviations times one number r_a, with r_0² = Σ r_b², which leaves one equation in one
unknown. This extends the paper's Propositions 2 and 3 to any K and any variances.
"""

import math
from dataclasses import dataclass

import numpy as np

from trackstop.model.experiment import Mode
from trackstop.model.sums import Floats

LEAST_SHARE = 1e-30
"""A segment that nobody is in is solved as one with this share."""

_MAX_ROUNDS = 60


@dataclass(frozen=True)
class Oracle:
    weights: Floats
    """[A, J], the share of all users for each arm and segment."""
    characteristic_time: float
    """The users per unit of GLR at these weights. Infinite if an arm ties with the control."""
    duality_gap: float
    """No weights have a characteristic time below this one divided by 1 + gap."""


def solve_gaussian(
    gaps: Floats,
    variances: Floats,
    importances: Floats,
    shares: Floats,
    mode: Mode,
    *,
    tolerance: float = 1e-6,
) -> Oracle:
    """From each arm's gap to the control [K], `variances` [A, J], and `importances` and `shares` [J].

    Gaps of 0 are taken as equal and vanishingly small. In the proportional mode the answer comes from a
    short iteration, which very uneven variances can leave above `tolerance`; `oracle.solve` goes on from it.
    """
    squares = gaps * gaps
    least = float(squares.min())
    ease = np.minimum(squares, 1e60 * least) / least if least > 0 else np.where(squares > 0, 1e60, 1.0)
    deviations = np.sqrt(variances) * np.abs(importances)
    unit = float(deviations.max())
    deviations = np.maximum(deviations / unit, 1e-40) if unit > 0 else np.ones_like(deviations)
    shares = np.maximum(shares, LEAST_SHARE)
    if mode == "proportional" and len(shares) > 1:
        weights, variance, gap = _by_segment(ease, deviations, shares, tolerance)
    else:
        within = deviations if mode == "active" else np.sqrt(deviations**2 @ (1 / shares))[:, None] * shares
        masses = within.sum(1)
        ratios = _ratios(ease, masses)
        total = ratios @ masses
        weights = within * (ratios / total)[:, None]
        variance, gap = _bounds(ease, ratios, masses * total)
    return Oracle(weights, 2 * variance * unit * unit / least if least > 0 else math.inf, gap)


def _by_segment(
    ease: Floats, deviations: Floats, shares: Floats, tolerance: float
) -> tuple[Floats, float, float]:
    """Alternate between the arms' ratios and what a user of each segment is worth."""
    scaled = deviations / shares
    masses = scaled @ deviations.sum(0)
    for _ in range(_MAX_ROUNDS):
        ratios = _ratios(ease, masses)
        totals = ratios @ deviations
        masses = scaled @ totals
        variance, gap = _bounds(ease, ratios, masses)
        if gap <= tolerance:
            break
    return ratios[:, None] * deviations * (shares / totals), variance, gap


def _ratios(ease: Floats, masses: Floats) -> Floats:
    """[A], the r with r_0 = 1 and Σ r_b² = 1 that makes (m_0 + m_b/r_b) / ease_b equal for all arms."""
    # Plain floats: with a few arms they are several times faster than arrays.
    control, *arms = masses.tolist()
    terms = [(mass / e, control * (1 - 1 / e)) for mass, e in zip(arms, ease.tolist(), strict=True)]
    y = max(mass - offset for mass, offset in terms)
    for _ in range(_MAX_ROUNDS):
        norm = slope = 0.0
        for mass, offset in terms:
            square = (mass / (y + offset)) ** 2
            norm += square
            slope += square / (y + offset)
        if norm < 1 + 1e-12:
            break
        y += (math.sqrt(norm) - 1) * norm / slope  # Newton on 1/|r|, which is concave and nearly straight.
    return np.array([math.sqrt(norm), *(mass / (y + offset) for mass, offset in terms)])


def _bounds(ease: Floats, ratios: Floats, masses: Floats) -> tuple[float, float]:
    """The worst arm's variance over its ease, and its relative distance from the dual bound."""
    parts = masses / ratios
    worst = float(((parts[0] + parts[1:]) / ease).max())
    bound = float(ratios @ masses / (ratios[1:] ** 2 @ ease))
    return worst, max(worst / bound - 1, 0.0)
