"""Newton's method for max over weights of min over arms of the cost of a tie.

The unknowns x are [rows, columns], and each column keeps its sum: one column of all cells in the active
mode, one for each segment in the proportional mode, one of the arms in the agnostic mode. The Hessian is a
diagonal plus one term for each arm, so a step solves 2K + 1 equations however many segments there are.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from trackstop.inference.glr import Alternative, Comparisons, pair
from trackstop.model.experiment import Mode
from trackstop.model.sums import Floats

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
