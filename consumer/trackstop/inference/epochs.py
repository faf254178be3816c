"""Lifts from comparisons within an epoch and a segment, which neither drift nor reallocation can bias.

Shapes use E for epochs, J for segments and K for pairs of a baseline arm and another arm. Epochs come last,
so that NumPy's inner loops are long ones. Sums of the baseline may be [1, J, E], and stand for every pair's.
"""

from dataclasses import dataclass, fields
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from trackstop.inference.lift import FEW_OUTCOMES, Lift
from trackstop.model.sums import Floats, Ints, Sums

_Number = TypeVar("_Number")

_USERS_PER_MERGED_CELL = 10
_ROUNDING = 1e-12
"""Two constant outcomes that differ by less than this part of their size are equal."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Comparisons:
    """Sums over epochs, each [K, J], with h = n₀n_b/(n₀ + n_b) for one epoch and segment."""

    weight: Floats
    """H = Σ h. Under a cycle, u·h takes the place of h, and u²·h where a variance is summed over h."""
    difference: Floats
    """Σ h (x̄_b − x̄₀)"""
    baseline: Floats
    """Σ h x̄₀"""
    pooled: Floats
    """Σ h s², with the sample variance of both arms' users taken together."""
    separate: Floats
    """Σ h² (s₀²/n₀ + s_b²/n_b)"""
    baseline_variance: Floats
    """Σ h² s₀²/n₀"""
    covariance: Floats | None = None
    """Σ h² cov(x̄_b − x̄₀, x̄₀), where a covariate makes it other than −`baseline_variance`."""
    third_moment: Floats | None = None
    """Σ h³ (μ₃ of the arm/n_b² − μ₃ of the baseline/n₀²). None for rates, whose means tell it."""
    baseline_noise: Floats
    """Σ h²/n₀. That of the arm is H less this."""
    users: Floats
    """Of both arms, in the epochs that compare them."""
    nonzero: Floats
    baseline_outcomes: Floats
    """The outcomes that tell of the baseline's variance."""
    arm_outcomes: Floats

    def by_segment(self) -> "Comparisons":
        """[K·J, 1]: each segment of each pair, as a pair of its own."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return Comparisons(
            **{name: array.reshape(-1, 1) for name, array in arrays.items() if array is not None}
        )


def weights(baseline: Sums, arm: Sums, factors: Floats | None = None) -> Floats:
    """h, [K, J, E], times any `factors`."""
    h = baseline.users * arm.users / np.maximum(baseline.users + arm.users, 1)
    return h if factors is None else h * factors


def scaled(factors: Floats, h: Floats) -> Floats:
    """u [K, J, E] such that Σ u·h = Σ u²·h. H is then the weight of as precise a comparison without them."""
    weighed = factors * h
    scale: Floats = weighed.sum(axis=2) / np.maximum(np.vecdot(weighed, factors), 1e-300)
    return factors * scale[..., None]


def compare(baseline: Sums, arm: Sums, *, binary: bool, factors: Floats | None = None) -> Comparisons:
    """`binary` says that every outcome is 0 or 1. `factors` are from `scaled`."""
    both = baseline.users + arm.users
    arm_share = arm.users / np.maximum(both, 1)
    h = baseline.users * arm_share
    compared, baseline_mean = np.sign(h), baseline.mean
    gap = arm.mean - baseline_mean

    users = [np.vecdot(compared, side.users) for side in (baseline, arm)]
    outcomes = [np.vecdot(compared, side.nonzero) for side in (baseline, arm)]
    all_users, nonzero = users[0] + users[1], outcomes[0] + outcomes[1]
    together = nonzero
    if binary:  # A rate near 1 is as thin as one near 0.
        together = np.minimum(nonzero, all_users - nonzero)
        outcomes = [np.minimum(some, seen - some) for some, seen in zip(outcomes, users, strict=True)]
    else:
        outcomes = [_unusual(baseline, compared, outcomes[0]), _unusual(arm, compared, outcomes[1])]
        gap *= (baseline.scatter + arm.scatter > 0) | (np.abs(gap) > _ROUNDING * np.abs(baseline_mean))

    gap_squared, baseline_error = gap * gap, _squared_error(baseline)
    pooled_variance = (baseline.scatter + arm.scatter + h * gap_squared) / np.maximum(both - 1, 1)
    gap_variance = baseline_error + _squared_error(arm)
    # One user has no sample variance. The squared gap stands in, as its mean is at least the gap's variance.
    baseline_alone = baseline.users == 1
    if (alone := baseline_alone | (arm.users == 1)).any():
        gap_variance = np.where(alone, gap_squared, gap_variance)
        baseline_error = np.where(baseline_alone, pooled_variance, baseline_error)

    if factors is not None:
        h, pooled_variance, arm_share = h * factors, pooled_variance * factors, arm_share * factors
    weight, h_squared, thin = h.sum(axis=2), h * h, together < FEW_OUTCOMES
    return Comparisons(
        weight=weight,
        difference=np.vecdot(h, gap),
        baseline=np.vecdot(h, baseline_mean),
        pooled=_at_least_typical(np.vecdot(h, pooled_variance), weight, thin),
        separate=_at_least_typical(np.vecdot(h_squared, gap_variance), weight, thin),
        baseline_variance=np.vecdot(h_squared, baseline_error),
        third_moment=None if binary else _third_moment(arm, h) - _third_moment(baseline, h),
        baseline_noise=np.vecdot(h, arm_share),
        users=all_users,
        nonzero=nonzero,
        baseline_outcomes=outcomes[0],
        arm_outcomes=outcomes[1],
    )


def _squared_error(side: Sums) -> Floats:
    """s²/n"""
    return side.scatter / np.maximum(side.users * (side.users - 1), 1)


def _third_moment(side: Sums, h: Floats) -> Floats:
    """[K, J]: Σ h³ μ₃/n², where μ₃ is the outcomes' third central moment. 0 with only one epoch.

    The sums hold no cubes. But an epoch's variance rises with its mean at the slope μ₃/σ².
    """
    users = side.users * (side.users > 1)
    freedom = np.maximum(users - 1, 0)
    variance = side.scatter.sum(axis=2) / np.maximum(freedom.sum(axis=2), 1)
    mean = side.mean
    gap = mean - (np.vecdot(users, mean) / np.maximum(users.sum(axis=2), 1))[..., None]
    excess = side.scatter / np.maximum(freedom, 1) - variance[..., None]
    # Means that happen to lie closer together than chance would have them must not make the slope steep.
    spread = np.maximum(np.vecdot(users, gap * gap), (np.count_nonzero(users, axis=2) - 1) * variance)
    slope = np.vecdot(users * gap, excess) / np.maximum(spread, 1e-300)
    third: Floats = slope * variance * np.vecdot(h, (h / np.maximum(side.users, 1)) ** 2)
    return third


def _unusual(side: Sums, compared: Floats, nonzero: Floats) -> Floats:
    """[K, J]: the `nonzero` outcomes, unless the usual outcome is not 0, as with a base fee.

    Then a cell with any scatter has at least one other outcome, and counts as one.
    """
    level = (side.nonzero >= FEW_OUTCOMES) & (side.scatter == 0)
    if not level.any():
        return nonzero
    return np.where(np.vecdot(compared, level), np.vecdot(compared, np.sign(side.scatter)), nonzero)


def _at_least_typical(variance: Floats, weight: Floats, thin: NDArray[np.bool_]) -> Floats:
    """A thin or constant segment uses at least the all-segment variance. All arrays are [K, J]."""
    if variance.shape[1] == 1 or not (doubtful := thin | (variance == 0)).any():
        return variance
    typical = variance.sum(axis=1, keepdims=True) / np.maximum(weight.sum(axis=1, keepdims=True), 0.5)
    floored: Floats = np.maximum(variance, doubtful * weight * typical)
    return floored


def lifts(comparisons: Comparisons, importances: Floats) -> list[Lift | None]:
    """`importances` is [K, J]. A pair has no lift while a segment that matters holds no comparison."""
    weight, unmet = comparisons.weight, comparisons.weight == 0
    scale, sizes = importances / (weight + unmet), np.abs(importances)
    pull, squared = np.abs(scale), scale * scale
    pull /= np.maximum(pull.max(axis=1, keepdims=True), 1e-300)
    plain = comparisons.covariance is None
    terms = _Terms(
        missing=sizes * unmet,
        mass=sizes,
        negative=sizes - importances,
        noise=scale * importances,
        value=scale * comparisons.difference,
        pooled=squared * comparisons.pooled,
        separate=squared * comparisons.separate,
        baseline=scale * comparisons.baseline,
        baseline_variance=squared * comparisons.baseline_variance,
        covariance=squared * (0.0 if comparisons.covariance is None else comparisons.covariance),
        third_moment=squared
        * scale
        * (0.0 if comparisons.third_moment is None else comparisons.third_moment),
        baseline_noise=squared * comparisons.baseline_noise,
        baseline_outcomes=pull * comparisons.baseline_outcomes,
        arm_outcomes=pull * comparisons.arm_outcomes,
        pairs=weight,
        users=comparisons.users,
        nonzero=comparisons.nonzero,
    )
    return [_lift(_Terms._make(row), plain=plain) for row in np.einsum("tkj->kt", np.array(terms)).tolist()]


class _Terms(NamedTuple, Generic[_Number]):
    """What a `Lift` is made from: arrays [K, J], and then one pair's sums of them over segments."""

    missing: _Number
    mass: _Number
    negative: _Number
    noise: _Number
    value: _Number
    pooled: _Number
    separate: _Number
    baseline: _Number
    baseline_variance: _Number
    covariance: _Number
    third_moment: _Number
    baseline_noise: _Number
    baseline_outcomes: _Number
    arm_outcomes: _Number
    pairs: _Number
    users: _Number
    nonzero: _Number


def _lift(sums: _Terms[float], *, plain: bool) -> Lift | None:
    """`plain` says that no covariate adjusts it."""
    if sums.missing or not sums.noise:
        return None
    # Either variance alone fails when one arm is small: the first with unequal variances, the second with
    # rare outcomes.
    variance = max(sums.pooled, sums.separate)
    baseline_variance = min(sums.baseline_variance, variance) if plain else sums.baseline_variance
    return Lift(
        value=sums.value,
        variance=variance,
        size=sums.mass**2 / sums.noise,
        baseline=sums.baseline,
        baseline_variance=baseline_variance,
        covariance=-baseline_variance if plain else sums.covariance,
        third_moment=sums.third_moment,
        outcomes=min(sums.baseline_outcomes, sums.arm_outcomes),
        pairs=sums.pairs,
        pooled_variance=sums.pooled,
        baseline_noise=sums.baseline_noise,
        arm_noise=max(sums.noise - sums.baseline_noise, 1e-15 * sums.noise),
        mass=sums.mass,
        is_mean=not sums.negative,
        nonzero_share=sums.nonzero / sums.users,
    )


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
