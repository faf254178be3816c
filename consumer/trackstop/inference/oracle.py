"""The characteristic time T* and the oracle weights w* (the paper's Theorem 1), with a certificate."""

import math
from collections.abc import Iterator

import numpy as np

from trackstop.inference.estimates import mixture_variances
from trackstop.inference.families import Family, Gaussian
from trackstop.inference.gaussian_oracle import LEAST_SHARE, Oracle, solve_gaussian
from trackstop.inference.glr import compare, lifts
from trackstop.inference.saddle import Game, Point, follow_path, polish
from trackstop.model.experiment import Mode
from trackstop.model.sums import Floats

__all__ = ["Oracle", "pool", "solve"]

_LEAST_VALUE = 1e-60
"""A tie that costs less than this is below the solvers' own floors, and is taken as exact."""


def solve(
    family: Family,
    means: Floats,
    importances: Floats,
    shares: Floats,
    mode: Mode,
    *,
    tolerance: float = 1e-6,
    start: Floats | None = None,
) -> Oracle:
    """Solve for `means` [A, J] and `importances` and `shares` [J], to a relative duality gap of `tolerance`.

    `start` is the weights of a similar problem. The work is bounded: should rounding keep the gap above
    `tolerance`, the best weights found come back with the gap that they have. At a tie, the time is infinite
    and the weights are their limit: all on the control and the tied arms.
    """
    if mode == "oblivious" and len(shares) > 1:
        one = np.ones(1)
        start = None if start is None else start.sum(1)[:, None]
        pooled = solve(*pool(family, means, shares), one, one, mode, tolerance=tolerance, start=start)
        return Oracle(pooled.weights * shares, pooled.characteristic_time, pooled.duality_gap)

    gaps = np.abs(lifts(means, importances))
    if isinstance(family, Gaussian):
        known = np.isfinite(family.variances)
        if not known.all():
            even = solve_gaussian(0 * gaps, np.ones_like(means), importances, shares, mode)
            return Oracle(even.weights, math.inf, 0.0)
        exact = solve_gaussian(gaps, family.variances, importances, shares, mode, tolerance=tolerance)
        if exact.duality_gap <= tolerance or not gaps.all():
            return exact
    elif not gaps.all():
        return solve_gaussian(gaps, family.variance(means), importances, shares, mode, tolerance=tolerance)

    def guess() -> Floats:
        # Halfway to a tie is where the likelihoods are compared, and there no variance is 0.
        midway = (3 * means + means.mean(0)) / 4
        return solve_gaussian(
            gaps, family.variance(midway), importances, shares, mode, tolerance=0.01
        ).weights

    def attempts() -> Iterator[Point]:
        if start is not None and start.shape == means.shape:
            yield from polish(game, game.feasible(game.unknowns(start + 1e-300)), within=1.5)
        x = game.feasible(game.unknowns(guess()))
        yield from polish(game, x, within=100.0)
        yield from follow_path(game, x)

    game = Game(compare(family, means, importances), np.maximum(shares, LEAST_SHARE), mode)
    weights, value, bound = None, 0.0, math.inf
    with np.errstate(all="ignore"):  # A step that overflows gives a point that is never the best.
        for point in attempts():
            if point.value > value:
                weights, value = point.weights, point.value
            if point.bound < bound:
                bound = point.bound
            if bound <= value * (1 + tolerance):
                break
    if weights is None or value < _LEAST_VALUE:
        return Oracle(guess(), math.inf, 0.0)
    return Oracle(weights, 1 / value, max(bound / value - 1, 0.0))


def pool(family: Family, means: Floats, shares: Floats) -> tuple[Family, Floats]:
    """The one-segment problem that the oblivious mode sees: its family, and its means [A, 1].

    A mixture of Bernoulli outcomes is Bernoulli, and one of Gaussian outcomes is sub-Gaussian. One of Poisson
    counts is taken as Poisson, which understates its variance where the segments differ much.
    """
    if isinstance(family, Gaussian):
        family = Gaussian(mixture_variances(family.variances, np.ptp(means, axis=1) / 2))
    return family, np.clip(means @ shares, family.lowest, family.highest)[:, None]
