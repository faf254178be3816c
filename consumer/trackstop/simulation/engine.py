"""One simulated experiment: batches of users follow the planner's epochs, and its own `step` decides."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from trackstop.model.experiment import Experiment
from trackstop.model.sums import Floats, Ints
from trackstop.model.units import HOUR, Micros
from trackstop.planner import lifecycle
from trackstop.planner.clearance import Clearance
from trackstop.planner.history import Epoch, History
from trackstop.planner.pauses import enrolled_part
from trackstop.planner.policy import DEFAULT_POLICY, Policy
from trackstop.planner.publishing import epoch_due_at
from trackstop.planner.step import Step, step
from trackstop.simulation.scoring import Run, score
from trackstop.simulation.tally import Tally
from trackstop.simulation.traffic import Drift, Traffic

_SAFE_DEVIATIONS = 3.0
_MOST_GROWTH = 0.5
_HELD_GROWTH = 0.03
"""While a line is held back, as by thin data or a `cycle`."""


@dataclass(frozen=True, kw_only=True)
class Trial:
    """Call it with a random generator for one run."""

    experiment: Experiment
    traffic: Traffic
    visitors: int
    """Give up after this many, enrolled or not."""
    policy: Policy = DEFAULT_POLICY
    least_batch: int | None = None
    """Look after this many visitors, or `look_growth` more if that is more. None looks once an epoch."""
    look_growth: float | None = None
    """By default that of the epochs. The service looks far more often than it opens one."""
    fastest_drift: float | None = None
    """How fast a triangle's score can near a line, by information. With it, needless looks are skipped."""
    harmful_arms: frozenset[int] = frozenset()
    """No look is skipped while one of these is live, as `worse` may fall far from the triangle's lines."""
    operator: Callable[[History, int, Micros], History] | None = None
    """Acts after each look, given the visitors so far and the time. `traffic` covers any arm that it adds."""
    keeps_report: bool = False

    def __call__(self, rng: np.random.Generator) -> Run:
        rate = self.traffic.users_per_tick
        history = lifecycle.start(self.experiment, now=0, by="simulation")
        tally, shares = Tally(self.experiment, self.traffic), self.traffic.shares_in(self.experiment)
        visitors, last = 0, None
        won: set[str] = set()
        while visitors < self.visitors and history.state in ("running", "paused"):
            size = self._batch_size(history, visitors, last)
            self._send(history, tally, shares, visitors, size, rng)
            visitors += size
            now = visitors * self.traffic.tick // rate if rate else 0
            counts = tally.counts(now, len(history.experiment.arms))
            last = step(history, counts, now, self.policy)
            history = last.history
            won.update(stored.arm for stored in history.verdicts if stored.verdict == "better")
            if self.operator:
                history = self.operator(history, visitors, now)
        assert last is not None
        return score(last, self.traffic, won, elapsed=now, keep_report=self.keeps_report)

    def _batch_size(self, history: History, visitors: int, last: Step | None) -> int:
        cells = len(history.experiment.arms) * len(history.experiment.segment_names)
        size = self.policy.epoch_size(visitors, cells)
        if self.least_batch:
            growth = self.look_growth or self.policy.growth
            if last and self.fastest_drift is not None and self.harmful_arms.isdisjoint(history.live_arms):
                growth = max(growth, _safe_growth(last.clearances, self.fastest_drift))
            size = max(self.least_batch, round(visitors * growth))
        size, rate = min(size, self.visitors - visitors), self.traffic.users_per_tick
        if rate and (due := epoch_due_at(history)):
            left = -(-due // self.traffic.tick) * rate - visitors
            size = min(size, max(left, self.policy.epoch_size(0, cells)))
        return -(-size // rate) * rate if rate else size

    def _send(
        self, history: History, tally: Tally, shares: Floats, start: int, size: int, rng: np.random.Generator
    ) -> None:
        traffic = self.traffic
        ticks, sizes, factors = _pieces(traffic, start, size)
        hours = None if ticks is None else ticks * traffic.tick // HOUR
        if hours is not None and traffic.hourly_shares is not None:
            shares = traffic.hourly_shares[hours % len(traffic.hourly_shares), None]
        if ticks is not None and (part := enrolled_part(history.experiment)) < 1:
            sizes = rng.binomial(sizes, part)
        groups = [(history.epochs[-1], sizes)]
        if traffic.stale:
            late = rng.binomial(sizes, traffic.stale.share)
            assigned_at = history.epochs[-1].users * (1 - traffic.stale.depth * rng.random())
            old = history.epochs[bisect_right(history.epochs, assigned_at, key=lambda epoch: epoch.users) - 1]
            groups = [(history.epochs[-1], sizes - late), (old, late)]
        for epoch, visitors in groups:
            if not epoch.enrols:
                continue
            joint = self._joint(epoch, shares, ticks)
            users = rng.multinomial(visitors, joint.reshape(-1, traffic.means.size)).reshape(
                -1, *traffic.means.shape
            )
            tally.add(epoch.number, traffic.draw(self.experiment, users, factors, hours, rng), ticks)

    def _joint(self, epoch: Epoch, shares: Floats, ticks: Ints | None) -> Floats:
        """[..., A, J], P(arm and segment)."""
        arms = len(self.traffic.means)
        given = np.array(epoch.probabilities or [(part,) for part in epoch.split or (1.0,) * arms])
        if len(given) < arms:
            given = np.pad(given, ((0, arms - len(given)), (0, 0)))
        if ticks is not None and self.traffic.splits_by_minute is not None:
            given = self.traffic.splits_by_minute.take(ticks, axis=0, mode="clip")[..., None]
        joint: Floats = given * (epoch.segment_probabilities or shares)
        joint /= joint.sum(axis=(-2, -1), keepdims=True)
        return joint


def _safe_growth(clearances: Sequence[Clearance | None], drift: float) -> float:
    """The growth in users within which no score comes to a line, but by a chance of about one in 400."""
    growth = _MOST_GROWTH if clearances else 0.0
    for clearance in clearances:
        if clearance is None:
            growth = min(growth, _HELD_GROWTH)
            continue
        if clearance.distance <= 0:
            return 0.0
        # The information i for which drift·i and so many standard deviations √i make up the distance.
        root = (math.sqrt(_SAFE_DEVIATIONS**2 + 4 * drift * clearance.distance) - _SAFE_DEVIATIONS) / (
            2 * drift
        )
        growth = min(growth, root**2 / clearance.information)
    return growth


def _pieces(traffic: Traffic, start: int, size: int) -> tuple[Ints | None, Ints, Floats]:
    """Cut a batch where its traffic changes: the pieces' ticks [P], visitors [P] and factors [P, 1, 1]."""
    drift, rate = traffic.drift, traffic.users_per_tick
    if rate:
        ticks = np.arange(start // rate, (start + size) // rate)
        factors = (
            np.take(drift.factors, ticks * rate // drift.period_users, mode="wrap") if drift else np.ones(1)
        )
        return ticks, np.full(len(ticks), rate), factors[:, None, None]
    if drift is None:
        return None, np.array([size]), np.ones((1, 1, 1))
    sizes = _under_each_factor(drift, start + size) - _under_each_factor(drift, start)
    return None, sizes[sizes > 0], np.array(drift.factors)[sizes > 0, None, None]


def _under_each_factor(drift: Drift, visitors: int) -> Ints:
    period = min(drift.period_users, max(visitors, 1))
    cycles, rest = divmod(visitors, period * len(drift.factors))
    return cycles * period + np.minimum(np.maximum(rest - period * np.arange(len(drift.factors)), 0), period)
