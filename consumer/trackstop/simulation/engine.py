"""One simulated experiment: batches of users follow the planner's epochs, and its own `step` decides."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trackstop.model.experiment import Experiment
from trackstop.model.sums import Floats, Ints
from trackstop.model.units import HOUR, Micros
from trackstop.planner import lifecycle
from trackstop.planner.history import Epoch, History
from trackstop.planner.policy import DEFAULT_POLICY, Policy
from trackstop.planner.step import step
from trackstop.simulation.tally import Tally
from trackstop.simulation.traffic import Drift, Traffic, draw_outcomes

_TIE = 1e-12
"""True means that differ by less than this part of their size are equal but for rounding."""


@dataclass(frozen=True, kw_only=True)
class Outcome:
    users: int
    decided: bool
    wrong: bool
    """Some verdict was false."""
    first_winner: int | None
    """The users at the first verdict of `better`."""
    worse_users: int
    """The users sent to arms that are truly worse than the control."""
    arm_users: tuple[int, ...]
    trace: tuple[tuple[int, float], ...]
    """The users and δ̂ at the start of each epoch."""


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
    operator: Callable[[History, int, Micros], History] | None = None
    """Acts after each look, given the visitors so far and the time. `traffic` covers any arm that it adds."""

    def __call__(self, rng: np.random.Generator) -> Outcome:
        experiment, rate = self.experiment, self.traffic.users_per_hour
        history = lifecycle.start(experiment, now=0, by="simulation")
        tally = Tally(
            len(self.traffic.means),
            len(experiment.segment_names),
            wait=experiment.wait if rate else None,
            hourly_epochs=experiment.external and bool(rate),
        )
        shares = self.traffic.shares_in(experiment)
        visitors, first_winner = 0, None
        while visitors < self.visitors and history.state in ("running", "paused"):
            size = self._batch_size(history, visitors)
            self._send(history, tally, shares, visitors, size, rng)
            visitors += size
            now = visitors * HOUR // rate if rate else 0
            counts = tally.counts(now, len(history.experiment.arms))
            history = step(history, counts, now, self.policy).history
            if first_winner is None and any(stored.verdict == "better" for stored in history.verdicts):
                first_winner = int(counts.users.sum())
            if self.operator:
                history = self.operator(history, visitors, now)
        return self._outcome(history, counts.users.sum(axis=(0, 2)), first_winner)

    def _batch_size(self, history: History, visitors: int) -> int:
        cells = len(history.experiment.arms) * len(history.experiment.segment_names)
        size = self.policy.epoch_size(visitors, cells)
        if self.least_batch:
            size = max(self.least_batch, round(visitors * (self.look_growth or self.policy.growth)))
        size, rate = min(size, self.visitors - visitors), self.traffic.users_per_hour
        return -(-size // rate) * rate if rate else size

    def _send(
        self, history: History, tally: Tally, shares: Floats, start: int, size: int, rng: np.random.Generator
    ) -> None:
        traffic = self.traffic
        hours, sizes, factors = _pieces(traffic, start, size)
        if hours is not None and traffic.hourly_shares is not None:
            shares = traffic.hourly_shares[hours % len(traffic.hourly_shares), None]
        if hours is not None and traffic.potency is not None:
            lost = 1 - traffic.potency.take(hours, mode="clip")[:, None, None]
            factors = factors * (1 - lost * (1 - traffic.means[0] / traffic.means))
        groups = [(history.epochs[-1], sizes)]
        if traffic.stale:
            late = rng.binomial(sizes, traffic.stale.share)
            assigned_at = history.epochs[-1].users * (1 - traffic.stale.depth * rng.random())
            old = history.epochs[bisect_right(history.epochs, assigned_at, key=lambda epoch: epoch.users) - 1]
            groups = [(history.epochs[-1], sizes - late), (old, late)]
        for epoch, visitors in groups:
            if not epoch.enrols:
                continue
            joint = self._joint(epoch, shares)
            users = rng.multinomial(visitors, joint.reshape(-1, traffic.means.size)).reshape(
                -1, *traffic.means.shape
            )
            batch = np.concatenate(
                [users[None].astype(np.float64), draw_outcomes(self.experiment, traffic, users, factors, rng)]
            )
            if not self.experiment.reads_segments:
                batch = batch.sum(axis=3, keepdims=True)
            tally.add(epoch.number, batch, hours, traffic.promptness)

    def _joint(self, epoch: Epoch, shares: Floats) -> Floats:
        """[..., A, J], P(arm and segment)."""
        arms = len(self.traffic.means)
        given = np.array(epoch.probabilities or [(part,) for part in epoch.split or (1.0,) * arms])
        if len(given) < arms:
            given = np.pad(given, ((0, arms - len(given)), (0, 0)))
        joint: Floats = given * (epoch.segment_probabilities or shares)
        joint /= joint.sum(axis=(-2, -1), keepdims=True)
        return joint

    def _outcome(self, history: History, arm_users: Floats, first_winner: int | None) -> Outcome:
        experiment = history.experiment
        means = self.traffic.true_means(experiment)[: len(arm_users)]
        gains = (means - means[0]) * experiment.metric.sign
        margin = experiment.margin.size * (abs(means[0]) if experiment.margin.relative else 1)
        slack = _TIE * np.abs(self.traffic.means).max()
        truths = {"better": gains > slack, "worse": gains < -slack, "no_gain": gains < margin - slack}
        return Outcome(
            users=int(arm_users.sum()),
            decided=history.decided,
            wrong=not all(
                truths[stored.verdict][experiment.arms.index(stored.arm)] for stored in history.verdicts
            ),
            first_winner=first_winner,
            worse_users=int(arm_users[truths["worse"]].sum()),
            arm_users=tuple(int(users) for users in arm_users),
            trace=tuple((epoch.users, epoch.delta_hat) for epoch in history.epochs),
        )


def _pieces(traffic: Traffic, start: int, size: int) -> tuple[Ints | None, Ints, Floats]:
    """Cut a batch where its traffic changes: the pieces' hours [P], visitors [P] and factors [P, 1, 1]."""
    drift, rate = traffic.drift, traffic.users_per_hour
    if rate:
        hours = np.arange(start // rate, (start + size) // rate)
        factors = (
            np.take(drift.factors, hours * rate // drift.period_users, mode="wrap") if drift else np.ones(1)
        )
        return hours, np.full(len(hours), rate), factors[:, None, None]
    if drift is None:
        return None, np.array([size]), np.ones((1, 1, 1))
    sizes = _under_each_factor(drift, start + size) - _under_each_factor(drift, start)
    return None, sizes[sizes > 0], np.array(drift.factors)[sizes > 0, None, None]


def _under_each_factor(drift: Drift, visitors: int) -> Ints:
    period = min(drift.period_users, max(visitors, 1))
    cycles, rest = divmod(visitors, period * len(drift.factors))
    return cycles * period + np.minimum(np.maximum(rest - period * np.arange(len(drift.factors)), 0), period)
