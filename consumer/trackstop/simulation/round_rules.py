"""The paper's sampling rules, one user at a time. The last axis of every array is the runs.

Track-and-Stop is Algorithms 1 to 3 of its appendix. They differ only in what a learner's experts are: all
cells (active), the arms of one segment (proportional), or the arms (agnostic).
"""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from trackstop.inference.adahedge import AdaHedge
from trackstop.inference.glr import Comparisons, pair
from trackstop.model.experiment import Mode, Tracking
from trackstop.model.sums import Floats

Places = NDArray[np.intp]

_LEAST_WEIGHT = 1e-9
"""A learner may play a weight of exactly 0, where the gradient is a limit."""


class Rule(Protocol):
    def pick(self, t: int, users: Floats, arriving: Places) -> tuple[Places, Places]:
        """The arm and segment of user t, given `users` [A, J, R] so far and the `arriving` segment."""

    def learn(self, comparisons: Comparisons, statistics: Floats) -> None:
        """Take in the estimates and each arm's GLR [K, R] after that user."""

    def keep(self, runs: Places) -> None:
        """Forget all other runs."""


class Uniform:
    def pick(self, t: int, users: Floats, arriving: Places) -> tuple[Places, Places]:
        return np.full_like(arriving, (t - 1) % len(users)), arriving

    def learn(self, comparisons: Comparisons, statistics: Floats) -> None:
        """It takes no notice of the data."""

    def keep(self, runs: Places) -> None:
        """It holds nothing for a run."""


class BestChallenger:
    """BC-ABC: by turns the control and the arm with the lowest GLR, after forced exploration."""

    def __init__(self, runs: int) -> None:
        self._challengers: Places = np.ones(runs, np.intp)

    def pick(self, t: int, users: Floats, arriving: Places) -> tuple[Places, Places]:
        counts = users.sum(1)
        return np.where(
            counts.min(0) <= math.sqrt(t), counts.argmin(0), self._challengers * (t % 2)
        ), arriving

    def learn(self, comparisons: Comparisons, statistics: Floats) -> None:
        self._challengers = 1 + statistics.argmin(0)

    def keep(self, runs: Places) -> None:
        self._challengers = self._challengers[runs]


class TrackAndStop:
    def __init__(
        self, mode: Mode, tracking: Tracking, arms: int, importances: Floats, shares: Floats
    ) -> None:
        """`importances` and `shares` are [J, R]."""
        self._mode, self._tracking, self._shares = mode, tracking, shares
        segments, runs = shares.shape
        if mode == "active":
            allowed = np.tile(importances != 0, (arms, 1))
        else:
            allowed = np.ones((arms, segments, runs) if mode == "proportional" else (arms, runs), bool)
        self._learner = AdaHedge.start(allowed)
        self._barred = np.where(allowed, 0.0, np.inf)
        self._owed = np.zeros(allowed.shape)
        self._tracked = np.zeros(runs, bool)

    def pick(self, t: int, users: Floats, arriving: Places) -> tuple[Places, Places]:
        weights, runs = self._learner.weights, np.arange(len(arriving))
        if self._mode == "proportional":
            # The paper's box for this mode leaves out the segment's share, which its text has.
            weights = weights * self._shares
        self._owed += weights
        targets = t * weights if self._tracking == "direct" else self._owed
        if self._mode == "proportional":
            counts, targets = users[:, arriving, runs], targets[:, arriving, runs]
            least = np.sqrt(counts.sum(0))
        else:
            counts = (users.reshape(targets.shape) if self._mode == "active" else users.sum(1)) + self._barred
            least = np.sqrt(t)
        self._tracked = counts.min(0) > least
        picked = (counts - targets * self._tracked).argmin(0)
        return np.divmod(picked, users.shape[1]) if self._mode == "active" else (picked, arriving)

    def learn(self, comparisons: Comparisons, statistics: Floats) -> None:
        if not self._tracked.any():
            return
        weights, (segments, runs) = self._learner.weights, self._shares.shape
        joint = weights.reshape(len(statistics) + 1, -1, runs) * (
            1 if self._mode == "active" else self._shares
        )
        reply = comparisons.closest(pair(np.maximum(joint, _LEAST_WEIGHT)), 1e-3)
        nearest = (np.arange(len(statistics))[:, None] == reply.cost.argmin(0)) & self._tracked
        paired = reply.divergences * nearest
        gradient = np.concatenate((paired[:segments].sum(1)[None], paired[segments:].swapaxes(0, 1)))
        if self._mode == "active":
            gradient = gradient.reshape(weights.shape)
        else:
            gradient *= self._shares
        self._learner = self._learner.after(-(gradient if gradient.ndim == weights.ndim else gradient.sum(1)))

    def keep(self, runs: Places) -> None:
        self._learner = self._learner.only(runs)
        self._shares, self._barred, self._owed = (
            part.take(runs, -1) for part in (self._shares, self._barred, self._owed)
        )
