"""The exponential families, behind the little that the GLR and the oracle need of one.

Both rest on one problem: the cheapest move of some cells' means that closes a gap,

    minimise Σ weight·d(μ, μ + shift)  subject to  Σ pull·shift = gap.

Its dual has one variable, the price θ of the constraint, and given θ each shift is in closed form.
Cells run along the first axis, and any further axes hold independent problems.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from trackstop.model.experiment import Metric
from trackstop.model.outcomes import Reducer
from trackstop.model.sums import Floats, Sums

_MAX_STEPS = 100
_MANY_CELLS = 1_500
_TINY = 1e-100


class Move(NamedTuple):
    shifts: Floats
    """[cells, ...]"""
    price: Floats
    """[...]"""
    response: Floats
    """[cells, ...], the derivative of pull·shift in ln θ."""


class Family(Protocol):
    lowest: ClassVar[float]
    highest: ClassVar[float]
    """The range of a mean."""

    def variance(self, means: Floats) -> Floats: ...

    def divergence(self, means: Floats, shifts: Floats) -> Floats:
        """d(μ, μ + shift). Taking the shift keeps the precision that μ + shift would round away."""

    def move(self, weights: Floats, means: Floats, pulls: Floats, gap: Floats, tolerance: float) -> Move:
        """Close all but `tolerance` of the gap. Weights and gaps are above 0, and no pull is 0."""


@dataclass(frozen=True)
class Gaussian:
    variances: Floats
    """One for each cell. Infinity stands for a variance that nothing is known of."""

    lowest: ClassVar[float] = -np.inf
    highest: ClassVar[float] = np.inf

    def variance(self, means: Floats) -> Floats:
        return self.variances

    def divergence(self, means: Floats, shifts: Floats) -> Floats:
        return shifts * shifts / (2 * self.variances)

    def move(self, weights: Floats, means: Floats, pulls: Floats, gap: Floats, tolerance: float) -> Move:
        give = pulls * self.variances / weights
        price = gap / (pulls * give).sum(0)
        shifts = price * give
        return Move(shifts, price, pulls * shifts)


@dataclass(frozen=True)
class Poisson:
    lowest: ClassVar[float] = 0.0
    highest: ClassVar[float] = np.inf

    def variance(self, means: Floats) -> Floats:
        return means

    def divergence(self, means: Floats, shifts: Floats) -> Floats:
        return _excess(means, shifts)

    def move(self, weights: Floats, means: Floats, pulls: Floats, gap: Floats, tolerance: float) -> Move:
        ease = pulls / weights
        price, closed, response = _rise(ease, ease * pulls * means, gap, tolerance)
        return Move(closed / pulls, price, response)


@dataclass(frozen=True)
class Bernoulli:
    lowest: ClassVar[float] = 0.0
    highest: ClassVar[float] = 1.0

    def variance(self, means: Floats) -> Floats:
        return means * (1 - means)

    def divergence(self, means: Floats, shifts: Floats) -> Floats:
        return _excess(means, shifts) + _excess(1 - means, -shifts)

    def move(self, weights: Floats, means: Floats, pulls: Floats, gap: Floats, tolerance: float) -> Move:
        # A cell's distance s solves s² + (u − skew)·s = μ(1 − μ), with u = weight / (θ·|pull|).
        sizes, signs = np.abs(pulls), np.sign(pulls)
        inertia = weights / sizes
        skew = signs * (0.5 - means)
        variances = means * (1 - means)
        give = sizes / inertia
        # No variance is above 1/4; and a cell ends within u of its bound, with half of all pulls to spare.
        low = 3.9 * gap / give.sum(0)
        high = 2.1 * weights.sum(0) / sizes.sum(0)
        price = np.minimum(gap / ((give * variances).sum(0) + _TINY), high)
        inertia = inertia / 2
        last_step, kink = high, None
        for _ in range(_MAX_STEPS):
            half_u = inertia / price
            middle = half_u - skew
            root = np.sqrt(middle * middle + variances) + _TINY
            far = root + np.abs(middle)
            distances = np.where(middle > 0, variances / far, far)
            closed = sizes * distances
            response = closed * half_u / root
            left, slope = gap - closed.sum(0), response.sum(0)
            unfinished = _unfinished(left, slope, gap, tolerance) & (last_step > 2e-16 * price)
            if not (count := np.count_nonzero(unfinished)):
                break
            if distances.size > _MANY_CELLS and 4 * count < gap.size:
                # The last few problems may take many more steps, so they go on without the others.
                shifts = signs * distances
                weights, means, pulls = (part[:, unfinished].copy() for part in (weights, means, pulls))
                rest = self.move(weights, means, pulls, gap[unfinished], tolerance)
                shifts[:, unfinished], price[unfinished], response[:, unfinished] = rest
                return Move(shifts, price, response)
            short = left > 0
            low, high = np.where(short, price, low), np.where(short, high, price)
            step = price * left / (slope + _TINY)
            moved = price + step
            # Means near 0 or 1 put kinks in the curve, round which Newton's method alone would cycle.
            astray = unfinished & ((moved < low) | (moved > high) | (np.abs(step) > 0.7 * last_step))
            if astray.any():
                if kink is None:  # Without its s², a cell is Poisson's. That price is just below the root.
                    ease = np.maximum(skew / inertia, 1e-3 / high)
                    kink = _rise(ease, give * variances, gap, tolerance)[0]
                moved = np.where(
                    astray, np.where((low < kink) & (kink < high), kink, np.sqrt(low * high)), moved
                )
            moved = np.where(unfinished, moved, price)
            price, last_step = moved, np.abs(moved - price)
        return Move(signs * distances, price, response)


def _rise(ease: Floats, slopes: Floats, gap: Floats, tolerance: float) -> tuple[Floats, Floats, Floats]:
    """Solve Σ slope·θ/(1 − θ·ease) = gap, for θ, each term, and each term's derivative in ln θ.

    The sum has a pole at 1/max(ease). In x = θ/(pole − θ) it is concave, so Newton's method rises from 0 to
    the root with no safeguard. A mean of 0 moves only at the pole itself, which a tiny slope reproduces.
    """
    steepest = ease.max(0)
    rest = 1 - ease / steepest
    slopes = np.maximum(slopes / steepest, 1e-40 * gap * (rest == 0))
    x = gap / slopes.sum(0)
    for _ in range(_MAX_STEPS):
        damping = 1 / (1 + x * rest)
        rates = slopes * damping
        terms = x * rates
        left, slope = gap - terms.sum(0), (rates * damping).sum(0)
        unfinished = _unfinished(left, x * slope, gap, tolerance)
        if not unfinished.any():
            break
        x = x + unfinished * left / slope
    return x / (1 + x) / steepest, terms, terms * damping * (1 + x)


def _unfinished(left: Floats, slope: Floats, gap: Floats, tolerance: float) -> NDArray[np.bool_]:
    """The price must have settled too: with the cheap cells spent, the last of a gap can cost the most."""
    return np.abs(left) > np.maximum(tolerance * np.minimum(gap, slope), 2e-15 * gap)


def _excess(means: Floats, shifts: Floats) -> Floats:
    """shift − μ·ln(1 + shift/μ): the Poisson divergence, and either half of the Bernoulli one."""
    ratio = np.maximum(shifts / (means + _TINY), -1 + 1e-16)
    series = shifts * ratio * (0.5 - ratio / 3)
    return np.where(np.abs(ratio) < 1e-5, series, shifts - means * np.log1p(ratio))


def cell_means(users: Floats, total: Floats) -> Floats:
    """0 where a cell is empty."""
    return total / np.where(users > 0, users, 1.0)


def smoothed_means(reducer: Reducer, users: Floats, total: Floats) -> Floats:
    """Means to allocate by, never to decide by.

    Taken at its word, a cell with no conversion yet has no variance and deserves no users. So each cell
    gets imagined users at the overall mean: one, or as many as bring half of the rarer outcome.
    """
    if reducer.takes_values:
        overall, imagined = total.sum() / max(users.sum(), 1.0), 1.0
    else:
        overall = (total.sum() + 0.5) / (users.sum() + 1)
        imagined = max(1.0, 0.5 / (min(overall, 1 - overall) if reducer.is_binary else overall))
    smoothed: Floats = (total + imagined * overall) / (users + imagined)
    return smoothed


def sample_variances(cells: Sums) -> Floats:
    """Each cell's own. One that shows no spread takes that of all users, and failing that infinity."""
    own = _variance(cells)
    if own.all():
        return own
    overall = _variance(cells.map(np.ravel).pooled())
    return np.where(own > 0, own, overall or np.inf)


def mixture_variances(variances: Floats, spread: Floats | float) -> Floats:
    """[A, 1], σ² + M²: the paper's sub-Gaussian bound on a mixture of segments with means within ±M."""
    bound: Floats = (variances.max(1) + spread * spread)[:, None]
    return bound


def family_of(metric: Metric, by_epoch: Sums) -> Family:
    """From sums [E, A, J]."""
    if not metric.reducer.takes_values:
        return Bernoulli() if metric.reducer.is_binary else Poisson()
    cells = by_epoch.pooled()
    if metric.variances is None:
        return Gaussian(sample_variances(cells))
    known = np.array(metric.variances)
    if metric.spread is not None and cells.users.shape[1] == 1:
        return Gaussian(mixture_variances(known, metric.spread))
    if known.shape == cells.users.shape:
        return Gaussian(known)
    # Oblivious, and nobody said how far apart the segments are: the data must.
    return Gaussian(np.maximum(mixture_variances(known, 0.0), sample_variances(cells)))


def _variance(cells: Sums) -> Floats:
    return np.where(cells.users > 1, cells.scatter / np.maximum(cells.users - 1, 1e-9), 0.0)
