"""The paper's sampling rules for a batch of users at once, and the learner that its own rules use.

Each rule returns [A, J], the share of the batch for each arm and segment. It is what picking
argmin N − t·w for one user after another comes to, with the weights held still.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trackstop.model.experiment import Mode
from trackstop.model.sums import Floats


def track(
    users: Floats, weights: Floats, shares: Floats, mode: Mode, *, batch: float, owed: Floats | None = None
) -> Floats:
    """Forced exploration, then D-tracking of the oracle `weights`, or C-tracking if `owed` is given.

    `users` [A, J] are all those enrolled so far. `owed` [A, J] is the sum, over those users, of the oracle
    weights at the time of each.
    """
    batch = max(batch, 1.0)
    if mode == "proportional":
        arriving = batch * np.maximum(shares, 1e-9)
        return _catch_up(users, conditional(weights), owed, arriving) * shares
    if mode == "active":
        flat_owed = None if owed is None else owed.reshape(-1, 1)
        joint = _catch_up(users.reshape(-1, 1), weights.reshape(-1, 1), flat_owed, np.array([batch]))
        return joint.reshape(users.shape)
    arm_owed = None if owed is None else _by_arm(owed)
    return _catch_up(_by_arm(users), _by_arm(weights), arm_owed, np.array([batch])) * shares


def best_challenger(users: Floats, statistics: Floats, shares: Floats, *, batch: float) -> Floats:
    """BC-ABC: half for the control, and half to raise the lowest of the GLR `statistics` [K].

    One user at a time, the challenger changes as soon as another arm's GLR is lower. Here each GLR is
    taken to grow in step with n₀n/(n₀ + n), and the half goes out in small parts to whichever is lowest.
    """
    batch = max(batch, 1.0)
    counts = _by_arm(users)
    forced = _forced(counts, np.array([batch]))[:, 0]
    before = counts[:, 0] + 1
    after = before + forced
    parts = 16
    part = (batch - forced.sum()) / (2 * parts)
    rates = statistics * (1 / before[0] + 1 / before[1:]) + 1e-300
    for _ in range(parts):
        after[0] += part
        after[1 + np.argmin(rates / (1 / after[0] + 1 / after[1:]))] += part
    given = np.maximum(after - before, 0)
    joint: Floats = given[:, None] / given.sum() * shares
    return joint


def conditional(joint: Floats) -> Floats:
    """[A, J], P(arm | segment). A segment with no weight is split as all users are."""
    columns = joint.sum(0)
    if not columns.all():
        joint = np.where(columns > 0, joint, _by_arm(joint))
        columns = joint.sum(0)
    probabilities: Floats = joint / columns
    return probabilities


def _by_arm(cells: Floats) -> Floats:
    return np.asarray(cells.sum(1)[:, None])


def _catch_up(users: Floats, weights: Floats, owed: Floats | None, arriving: Floats) -> Floats:
    """Each column is its own tracking problem. Returns the shares of its arrivals."""
    targets = weights * (users.sum(0) + arriving) if owed is None else owed + weights * arriving
    forced = _forced(users, arriving)
    given = forced + _fill(targets - users - forced, np.maximum(arriving - forced.sum(0), 0))
    return conditional(given)


def _forced(users: Floats, arriving: Floats) -> Floats:
    """Users that bring each cell up to √t, the emptiest first."""
    lacking: Floats = np.maximum(np.sqrt(users.sum(0) + arriving) - users, 0)
    if not lacking.any():
        return lacking
    return _fill(lacking, np.minimum(arriving, lacking.sum(0)))


def _fill(deficits: Floats, amount: Floats) -> Floats:
    """Share out each column's amount so that the largest deficit left is as small as can be."""
    deficits = deficits - deficits.max(0)  # A small amount would be lost in rounding beside large ones.
    ranks = np.arange(1, len(deficits) + 1)[:, None]
    level = ((np.sort(deficits, axis=0)[::-1].cumsum(0) - amount) / ranks).max(0)
    given: Floats = np.maximum(deficits - level, 0)
    return given


# AdaHedge (de Rooij, van Erven, Grünwald and Koolen, JMLR 2014), the learner of the paper's algorithms.
#
# Experts run along the first axis, and any further axes hold independent learners.

_BARRED = 1e150
_NO_GAP = 1e-150


@dataclass(frozen=True)
class AdaHedge:
    losses: Floats
    """[experts, ...], each expert's total less the leader's."""
    gap: Floats
    """[...], the total by which the learner's losses have exceeded its mix losses."""
    log_experts: Floats
    weights: Floats
    """[experts, ...], what to play next."""

    @classmethod
    def start(cls, allowed: NDArray[np.bool_]) -> "AdaHedge":
        """Only the `allowed` experts ever get weight. Until a gap opens, it follows the leader."""
        experts = allowed.sum(0)
        log_experts = np.log(np.maximum(experts, 2))
        return cls(
            np.where(allowed, 0.0, _BARRED), np.full(experts.shape, _NO_GAP), log_experts, allowed / experts
        )

    def after(self, loss: Floats) -> "AdaHedge":
        losses = self.losses + loss
        least = losses.min(0)
        losses -= least
        rate = self.log_experts / self.gap
        # The leader's term was 1, so its weight is the inverse of the old sum.
        mix_loss = least - np.log(np.exp(-rate * losses).sum(0) * self.weights.max(0)) / rate
        gap = self.gap + np.maximum((self.weights * loss).sum(0) - mix_loss, 0)
        weights = np.exp(-self.log_experts / gap * losses)
        return AdaHedge(losses, gap, self.log_experts, weights / weights.sum(0))

    def only(self, learners: NDArray[np.intp]) -> "AdaHedge":
        """Those at these places of the last axis."""
        parts = (self.losses, self.gap, self.log_experts, self.weights)
        return AdaHedge(*(part.take(learners, -1) for part in parts))
