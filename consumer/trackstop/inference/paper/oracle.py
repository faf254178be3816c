"""The characteristic time T* and the oracle weights w* (the paper's Theorem 1), with a certificate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from trackstop.inference.paper.families import Family, Gaussian, mixture_variances
from trackstop.inference.paper.glr import Alternative, Comparisons, compare, lifts, pair
from trackstop.model.experiment import Mode
from trackstop.model.sums import Floats

# Newton's method for max over weights of min over arms of the cost of a tie.
#
# The unknowns x are [rows, columns], and each column keeps its sum: one column of all cells in the active
# mode, one for each segment in the proportional mode, one of the arms in the agnostic mode. The Hessian is a
# diagonal plus one term for each arm, so a step solves 2K + 1 equations however many segments there are.

_INNER_TOLERANCE = 1e-11


class Point(NamedTuple):
    weights: Floats
    """[A, J]"""
    value: float
    """The least cost of a tie at these weights."""
    bound: float
    """No weights have a greater value."""


@dataclass(frozen=True)
class Game:
    comparisons: Comparisons
    shares: Floats
    mode: Mode

    def unknowns(self, cells: Floats) -> Floats:
        """Sum [..., A, J] into [..., rows, columns]."""
        if self.mode == "active":
            return cells.reshape(*cells.shape[:-2], -1, 1)
        return cells if self.mode == "proportional" else cells.sum(-1)[..., None]

    def budgets(self) -> Floats:
        return self.shares if self.mode == "proportional" else np.ones(1)

    def weights(self, x: Floats) -> Floats:
        return x.reshape(-1, len(self.shares)) if self.mode in ("active", "proportional") else x * self.shares

    def feasible(self, x: Floats) -> Floats:
        scaled: Floats = np.maximum(x / x.sum(0), 1e-60) * self.budgets()
        return scaled

    def respond(self, x: Floats) -> Alternative:
        return self.comparisons.closest(pair(self.weights(x)), _INNER_TOLERANCE)

    def spread(self, paired: Floats) -> Floats:
        """From [2J, K] to [K, rows, columns], with zeros for the arms outside each comparison."""
        segments, arms = len(self.shares), np.arange(paired.shape[1])
        cells = np.zeros((len(arms), len(arms) + 1, segments))
        cells[:, 0] = paired[:segments].T
        cells[arms, arms + 1] = paired[segments:].T
        return self.unknowns(cells)

    def gains(self, x: Floats, divergences: Floats) -> Floats:
        """[K, rows, columns], the gradient of each arm's cost in ln x."""
        return self.spread(pair(self.weights(x)) * divergences)

    def bound(self, x: Floats, gains: Floats, mix: Floats) -> float:
        """Weak duality: the best reply to any `mix` [K] of alternatives bounds the value from above."""
        mixed = (mix @ gains.reshape(len(mix), -1)).reshape(x.shape) / x
        return float(mixed.max(0) @ self.budgets() / mix.sum())


def polish(game: Game, x: Floats, *, within: float) -> Iterator[Point]:
    """Undamped steps towards equal costs: quadratic near the optimum, and soon given up elsewhere.

    It gives up at once if the starting point's bound is over `within` times its value.
    """
    mix = None
    for _ in range(12):
        reply = game.respond(x)
        gains = game.gains(x, reply.divergences)
        if mix is None:
            mix = _balancing_mix(game, x, gains)
        point = Point(game.weights(x), float(reply.cost.min()), game.bound(x, gains, mix))
        yield point
        if not point.bound < within * point.value:
            return
        step, target = _newton(game, x, reply, gains, mix, 0.0)
        mix = np.maximum(target, mix / 10)
        # Costs are close to linear in 1/x where x is scarce, so a fall is taken in that variable.
        x = game.feasible(x * np.where(step > 0, 1 + step, 1 / (1 + np.abs(step))))


def follow_path(game: Game, x: Floats) -> Iterator[Point]:
    """A logarithmic barrier method: slower, but sure where some cells deserve no users at all.

    Means at the edge of their range put corners in the cost, so they too are eased in as the barrier falls.
    """
    true = game.comparisons
    x = game.feasible(game.feasible(x) + game.budgets() / len(x))
    terms = x.size + len(game.comparisons.gaps)
    value = float(game.respond(x).cost.min())
    mix = np.ones(len(true.gaps))
    for level in 0.2 ** np.arange(1, 16):
        eased = _ease(game, level, value / mix)
        reply = eased.respond(x)
        barrier = level * float(reply.cost.min()) / terms
        height, mix = _barrier_value(x, reply.cost, barrier)
        for _ in range(40):
            gains = eased.gains(x, reply.divergences)
            step, target = _newton(eased, x, reply, gains, mix, barrier)
            rise = float(mix @ gains.reshape(len(mix), -1) @ step.ravel() + barrier * step.sum())
            if not rise > 1e-6 * barrier:
                break
            size = min(1.0, 0.9 / max(-float(step.min()), 1e-9))
            for _ in range(25):
                trial = game.feasible(x * (1 + size * step))
                trial_reply = eased.respond(trial)
                trial_height, trial_mix = _barrier_value(trial, trial_reply.cost, barrier)
                if trial_height >= height + 0.05 * size * rise:
                    break
                size *= 0.4
            else:
                break
            x, reply, height, mix = trial, trial_reply, trial_height, trial_mix
        # The eased problem's alternatives are ties in the true one too, so they bound its value.
        shifts = _after_step(eased, x, reply, step) + (eased.comparisons.means - true.means)
        gains = game.gains(x, true.family.divergence(true.means, shifts))
        value = float(game.respond(x).cost.min())
        yield Point(game.weights(x), value, game.bound(x, gains, np.maximum(target, mix / 10)))


def _balancing_mix(game: Game, x: Floats, gains: Floats) -> Floats:
    """[K], the mix of alternatives under which a further user is worth the same in every arm."""
    arms = np.arange(len(gains))
    if game.mode != "proportional":
        own = gains.reshape(len(arms), len(arms) + 1, -1)[arms, arms + 1].sum(1)
        mix = x.reshape(len(arms) + 1, -1)[1:].sum(1) / own
        return np.asarray(mix / mix.sum())
    own, by_segment = gains[arms, arms + 1].sum(1), gains.sum(1) / game.shares
    mix = x[1:].sum(1) / own
    for _ in range(2):
        mix = x[1:] @ (mix @ by_segment) / own
        mix /= mix.sum()
    return np.asarray(mix)


def _newton(
    game: Game, x: Floats, reply: Alternative, gains: Floats, mix: Floats, barrier: float
) -> tuple[Floats, Floats]:
    """The relative step in x, and the mix of alternatives after it."""
    count = len(mix)
    paired = reply.price * reply.response
    stiffness = game.spread(paired)
    curvature = (mix @ stiffness.reshape(count, -1)).reshape(x.shape) + barrier + 1e-12 * reply.cost.min() * x
    # Taking out each column's weighted mean keeps the step on the constraints.
    lean = x / curvature
    lean /= (x * lean).sum(0)
    rows = np.concatenate((gains, stiffness, np.full((1, *x.shape), barrier)))
    rows = (rows - (rows * lean).sum(1)[:, None] * x).reshape(len(rows), -1)
    steps = rows / curvature.ravel()
    system = rows @ steps.T
    wanted = -system[-1]
    wanted[:count] += 2 * barrier / mix - (reply.cost - reply.cost.min())
    wanted[-1] = 1
    system[-1] = system[:, -1] = 0
    system[-1, :count] = system[:count, -1] = 1
    diagonal = np.concatenate((barrier / mix**2, -paired.sum(0) / mix, (0,)))
    system.flat[:: len(system) + 1] += diagonal
    scale = np.concatenate((mix, mix, (reply.cost.min(),)))
    try:
        solution = scale * np.linalg.solve(system * scale * scale[:, None], wanted * scale)
    except np.linalg.LinAlgError:
        return np.zeros_like(x), mix
    solution[-1] = 1
    return (solution @ steps).reshape(x.shape), solution[:count]


def _barrier_value(x: Floats, costs: Floats, barrier: float) -> tuple[float, Floats]:
    """max over z of z + barrier·(Σ ln(cost − z) + Σ ln x), and the mix of alternatives at that z."""
    excess = (costs - costs.min()) / barrier
    slack = 1.0
    for _ in range(50):
        mix = 1 / (excess + slack)
        total = mix.sum()
        if total < 1 + 1e-12:
            break
        slack += (total - 1) * total / (mix @ mix)
    return float(costs.min() + barrier * (np.log(x).sum() - np.log(mix).sum() - slack)), mix


def _after_step(game: Game, x: Floats, reply: Alternative, step: Floats) -> Floats:
    """The shifts that a Newton step predicts. At a corner they are far steadier than a fresh solve's."""
    family, means, pulls = game.comparisons.family, game.comparisons.means, game.comparisons.pulls
    growth = pair(game.weights(x * step) / game.weights(x))
    left = game.comparisons.gaps - (pulls * reply.shifts).sum(0)
    price_growth = (left + (reply.response * growth).sum(0)) / reply.response.sum(0)
    shifts = reply.shifts + reply.response * (price_growth - growth) / pulls
    possible = (shifts >= family.lowest - means) & (shifts <= family.highest - means)
    return np.where(possible.all(0), shifts, reply.shifts)


def _ease(game: Game, level: float, worth: Floats) -> Game:
    """Start each mean at the edge of its range a little way towards the tie.

    That is at most `level` times the gap, and costs at most `level` times the alternative's `worth` [K].
    """
    comparisons = game.comparisons
    family, means, pulls = comparisons.family, comparisons.means, comparisons.pulls
    behind = np.where(pulls > 0, means - family.lowest, family.highest - means)
    reach = np.minimum(comparisons.gaps / np.abs(len(pulls) * pulls), family.highest - family.lowest)
    reach = np.minimum(reach, worth if game.mode == "active" else worth / np.tile(game.shares, 2)[:, None])
    shifts = np.sign(pulls) * np.maximum(level * reach - behind, 0)
    shifts = (means + shifts) - means
    gaps = comparisons.gaps - (pulls * shifts).sum(0)
    return replace(game, comparisons=Comparisons(family, means + shifts, pulls, gaps))


# Oracle weights for Gaussian outcomes, where the inner problem has a closed form.
#
# The cost of a tie for arm b is Δ_b² / (2·Σ_j β_j²·(σ²_0j/w_0j + σ²_bj/w_bj)). At the optimum an arm's
# weights are its standard deviations times one number r_a, with r_0² = Σ r_b², which leaves one equation in
# one unknown. This extends the paper's Propositions 2 and 3 to any K and any variances.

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
