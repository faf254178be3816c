"""Lifts from comparisons within an epoch and a segment, which neither drift nor reallocation can bias.

Shapes use E for epochs, A for arms, K = A - 1 for the arms beside the control, and J for segments.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trackstop.model.sums import Floats, Ints

FEW_OUTCOMES = 10
"""Below this many non-zero outcomes, a sample variance is not to be trusted."""

_USERS_PER_MERGED_CELL = 10
_ROUNDING = 1e-14
"""A sum of squared deviations below this part of the sum of squares is rounding error."""


@dataclass(frozen=True, slots=True)
class Comparisons:
    """Sums over epochs, each [K, J], with h = n₀n_b/(n₀ + n_b) for one epoch and segment."""

    weight: Floats
    """H = Σ h"""
    difference: Floats
    """S = Σ h (x̄_b − x̄₀)"""
    baseline: Floats
    """Σ h x̄₀"""
    pooled: Floats
    """Σ h s², with the sample variance of both arms' users taken together."""
    separate: Floats
    """Σ h² (s₀²/n₀ + s_b²/n_b)"""
    baseline_variance: Floats
    """Σ h² s₀²/n₀"""
    outcomes: Floats
    """[2, K, J]: the outcomes that tell of the control's variance, and of the arm's."""


@dataclass(frozen=True, slots=True)
class Lift:
    """One arm against the control."""

    value: float
    """D = Σ β S/H"""
    variance: float
    size: float
    """n = (Σ|β|)²/Σ(β²/H), the clock of the confidence sequence."""
    baseline: float
    """The control's mean over the same epochs."""
    baseline_variance: float
    outcomes: float
    """Of the arm that has fewer. One counts as far as it moves the lift, and fully where that is furthest."""

    def variance_against(self, ratio: float) -> float:
        """The variance of D − ratio × baseline. The two share the control's noise."""
        return self.variance + ratio * (2 + ratio) * self.baseline_variance


def compare(cells: Floats, *, binary: bool) -> Comparisons:
    """`cells` is [4, A, J, E]: users, and the sum, sum of squares and non-zero count of their outcomes."""
    users, total, squares, nonzero = cells
    mean = total / np.maximum(users, 1)
    scatter = squares - total * mean
    scatter *= scatter > _ROUNDING * squares
    error = scatter / np.maximum(users * (users - 1), 1)  # s²/n

    both = users[0] + users[1:]
    h = users[0] * users[1:] / np.maximum(both, 1)
    gap = mean[1:] - mean[0]
    gap_squared = gap * gap
    pooled_variance = (scatter[0] + scatter[1:] + h * gap_squared) / np.maximum(both - 1, 1)
    # One user has no sample variance. The squared gap stands in, as its mean is at least the gap's variance.
    alone = users == 1
    gap_variance = np.where(alone[0] | alone[1:], gap_squared, error[0] + error[1:])

    compared = np.sign(h)
    outcomes = _by_side(compared, nonzero)
    together = outcomes.sum(axis=0)
    if binary:  # A rate near 1 is as thin as one near 0.
        seen = _by_side(compared, users)
        together = np.minimum(together, seen.sum(axis=0) - together)
        outcomes = np.minimum(outcomes, seen - outcomes)
    elif (level := (nonzero >= FEW_OUTCOMES) & (scatter == 0)).any():
        # The usual outcome is not 0, as with a base fee. A cell with any scatter has at least one other.
        outcomes = np.where(_by_side(compared, level * 1.0), _by_side(compared, np.sign(scatter)), outcomes)

    weight, h_squared, thin = h.sum(axis=2), h * h, together < FEW_OUTCOMES
    return Comparisons(
        weight=weight,
        difference=np.vecdot(h, gap),
        baseline=np.vecdot(h, mean[0]),
        pooled=_at_least_typical(np.vecdot(h, pooled_variance), weight, thin),
        separate=_at_least_typical(np.vecdot(h_squared, gap_variance), weight, thin),
        baseline_variance=np.vecdot(h_squared, np.where(alone[0], pooled_variance, error[0])),
        outcomes=outcomes,
    )


def _by_side(compared: Floats, values: Floats) -> Floats:
    """[2, K, J]: the sums of `values` [A, J, E] over the `compared` epochs, for the control and the arm."""
    return np.array([np.vecdot(compared, values[0]), np.vecdot(compared, values[1:])])


def _at_least_typical(variance: Floats, weight: Floats, thin: NDArray[np.bool_]) -> Floats:
    """A thin or constant segment uses at least the all-segment variance. All arrays are [K, J]."""
    doubtful = thin | (variance == 0)
    if not doubtful.any():
        return variance
    typical = variance.sum(axis=1, keepdims=True) / np.maximum(weight.sum(axis=1, keepdims=True), 0.5)
    floored: Floats = np.maximum(variance, doubtful * weight * typical)
    return floored


def lifts(comparisons: Comparisons, importances: Floats) -> list[Lift | None]:
    """`importances` is [K, J]. An arm has no lift while a segment that matters holds no comparison."""
    unmet = comparisons.weight == 0
    scale = importances / (comparisons.weight + unmet)
    squared, pull = scale * scale, np.abs(scale)
    columns = (
        np.vecdot(np.abs(importances), unmet),
        np.abs(importances).sum(axis=1),
        np.vecdot(scale, importances),
        np.vecdot(scale, comparisons.difference),
        # Either variance alone fails when one arm is small: the first with unequal variances, the second
        # with rare outcomes.
        np.maximum(np.vecdot(squared, comparisons.pooled), np.vecdot(squared, comparisons.separate)),
        np.vecdot(scale, comparisons.baseline),
        np.vecdot(squared, comparisons.baseline_variance),
        np.vecdot(pull / np.maximum(pull.max(axis=1, keepdims=True), 1e-300), comparisons.outcomes).min(
            axis=0
        ),
    )
    return [
        None
        if missing or not spread
        else Lift(d, variance, mass**2 / spread, base, min(noise, variance), seen)
        for missing, mass, spread, d, variance, base, noise, seen in np.array(columns).T.tolist()
    ]


def merged_starts(users: Floats, cells: int) -> Ints:
    """Group consecutive hours, by their `users` [E] alone, until cells average ten users.

    Returns the index at which each group starts. A later hour never changes an earlier group.
    """
    starts, needed = [], 0.0
    for index, count in enumerate(users.tolist()):
        if needed <= 0:
            starts.append(index)
            needed = _USERS_PER_MERGED_CELL * cells
        needed -= count
    return np.array(starts, dtype=np.int64)
