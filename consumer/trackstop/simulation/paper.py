"""`simulate --round-by-round`: the paper's algorithms as it ran them, one user at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from trackstop.inference.paper.families import Bernoulli, Family, Gaussian, cell_means
from trackstop.inference.paper.glr import Comparisons, compare, glr, lifts, pair, threshold
from trackstop.inference.paper.tracking import AdaHedge
from trackstop.model.experiment import Experiment, Mode, Threshold, Tracking
from trackstop.model.sums import Floats
from trackstop.simulation.problem import as_counted, true_problem
from trackstop.simulation.traffic import Drift, Traffic
from trackstop.simulation.trials.engine import Run, Sampler
from trackstop.simulation.trials.runner import Summary
from trackstop.simulation.workers import Progress, cores, in_parallel
from trackstop_allocator.errors import InvalidInputError

# The paper's sampling rules, one user at a time. The last axis of every array is the runs.
#
# Track-and-Stop is Algorithms 1 to 3 of its appendix. They differ only in what a learner's experts are: all
# cells (active), the arms of one segment (proportional), or the arms (agnostic).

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


# The paper's experiments as it ran them: the statistic and the stopping rule after every single user.
#
# Many runs advance together along the last axis of every array, each with its own instance if need be.


@dataclass(frozen=True, kw_only=True)
class Instances:
    """One problem for each of R runs. A segment with no share and no importance is mere padding."""

    family: Family
    """What the rule assumes. Gaussian variances are [A, J, 1], or [A, 1, 1] in the oblivious mode."""
    means: Floats
    """[A, J, R]"""
    importances: Floats
    shares: Floats
    """[J, R]"""
    variances: Floats | None = None
    """[A, J], the true ones of Gaussian outcomes."""
    drift: Drift | None = None

    def only(self, runs: Places) -> "Instances":
        means, importances, shares = (
            part.take(runs, -1) for part in (self.means, self.importances, self.shares)
        )
        return replace(self, means=means, importances=importances, shares=shares)


@dataclass(frozen=True, kw_only=True)
class Crossings:
    """What each run held when its δ̂ first reached each of L levels. The last level ends the run."""

    reached: NDArray[np.bool_]
    users: Floats
    """[L, R]. Where the level was never reached, the cap."""
    wrong: NDArray[np.bool_]
    """[L, R], some arm was placed on the wrong side of the control."""
    arm_users: Floats
    """[A, R], at the end."""
    lifts: Floats
    """[K, R], each arm's lift at the decision, and 0 without one."""


def play(
    instances: Instances,
    rng: np.random.Generator,
    *,
    mode: Mode,
    log_deltas: Sequence[float],
    max_users: int,
    sampler: Sampler = "track_and_stop",
    kind: Threshold = "stylised",
    tracking: Tracking = "direct",
) -> Crossings:
    """`log_deltas` fall from first to last."""
    arms, _, count = instances.means.shape
    truth = np.sign(lifts(instances.means, instances.importances))
    importances = np.ones((1, count)) if mode == "oblivious" else instances.importances
    rule: Rule = BestChallenger(count) if sampler == "best_challenger" else Uniform()
    if sampler == "track_and_stop":
        rule = TrackAndStop(
            mode, tracking, arms, importances, importances if mode == "oblivious" else instances.shares
        )
    shape = {"arms": arms, "segments": len(importances)}
    # Either threshold is a term in t plus a term in δ.
    levels = np.array([threshold(kind, 1, level, **shape) for level in log_deltas])[:, None]
    levels -= levels[-1]
    result = Crossings(
        reached=np.zeros((len(levels), count), bool),
        users=np.full((len(levels), count), float(max_users)),
        wrong=np.zeros((len(levels), count), bool),
        arm_users=np.zeros((arms, count)),
        lifts=np.zeros((arms - 1, count)),
    )
    users, total = np.zeros((2, arms, *importances.shape))
    live, pending = np.arange(count), ~result.reached
    bounds = instances.shares.cumsum(0)[:-1]
    for t in range(1, max_users + 1):
        arriving = (rng.random(len(live)) > bounds).sum(0)
        arm, segment = rule.pick(t, users, 0 * arriving if mode == "oblivious" else arriving)
        cell = arm, segment, np.arange(len(live))
        users[cell] += 1
        total[cell] += _draw(instances, arm, arriving if mode == "oblivious" else segment, t, rng)

        means, counted = cell_means(users, total), users + (importances == 0)
        comparisons = compare(instances.family, means, importances)
        if counted.all():
            statistics = comparisons.closest(pair(counted), 1e-4).cost
        else:
            statistics = glr(instances.family, counted, means, importances)
        rule.learn(comparisons, statistics)

        crossed = pending & (statistics.min(0) >= threshold(kind, t, log_deltas[-1], **shape) + levels)
        if not crossed.any():
            continue
        level, run = np.nonzero(crossed)
        estimates = lifts(means, importances)
        wrong = (np.sign(estimates) != truth[:, live]).any(0)
        at = level, live[run]
        result.reached[at], result.users[at], result.wrong[at] = True, t, wrong[run]
        pending &= ~crossed
        if crossed[-1].any():
            result.arm_users[:, live], result.lifts[:, live] = users.sum(1), estimates * crossed[-1]
            rest = np.flatnonzero(pending[-1])
            rule.keep(rest)
            instances, live = instances.only(rest), live[rest]
            users, total, pending = users.take(rest, -1), total.take(rest, -1), pending.take(rest, -1)
            importances, bounds = importances.take(rest, -1), bounds.take(rest, -1)
            if not len(rest):
                break
    result.arm_users[:, live] = users.sum(1)
    return result


def _draw(instances: Instances, arm: Places, segment: Places, t: int, rng: np.random.Generator) -> Floats:
    means = instances.means[arm, segment, np.arange(len(arm))]
    if drift := instances.drift:
        means = means * drift.factors[(t - 1) // drift.period_users % len(drift.factors)]
    if isinstance(instances.family, Bernoulli):
        return (rng.random(len(means)) < means).astype(float)
    if isinstance(instances.family, Gaussian):
        assert instances.variances is not None
        return rng.normal(means, np.sqrt(instances.variances[arm, segment]))
    return rng.poisson(means).astype(float)


DEFAULT_MAX_USERS = 200_000
"""Each user costs a solve, so the planner's default of a billion would never end."""

_LEVELS = 16
_GROUP = 125
"""Runs that advance together. It does not depend on the cores, so neither do the results."""


def simulate_rounds(
    experiment: Experiment,
    traffic: Traffic,
    *,
    runs: int,
    seed: int,
    sampler: Sampler = "track_and_stop",
    max_users: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Summary:
    """A run is given up at `max_users` or the experiment's own limit. Gaussian variances count as known."""
    if experiment.method != "glr":
        raise InvalidInputError('--round-by-round runs the paper\'s rule, so it needs method = "glr"')
    if experiment.split or experiment.external:
        raise InvalidInputError(
            "--round-by-round picks each arm itself, so it takes no split and no external"
        )
    if experiment.metric.reducer.is_count and traffic.variances is not None:
        raise InvalidInputError("--round-by-round draws Poisson counts, so it takes no variances")
    limit = min(filter(None, (max_users, experiment.max_users)), default=DEFAULT_MAX_USERS)
    groups = math.ceil(runs / _GROUP)
    size, left = math.ceil(runs / groups), runs

    def tell(finished: int) -> None:
        nonlocal left
        if progress:
            progress(min(left, finished * size))
        left = max(left - finished * size, 0)

    group = partial(_outcomes, experiment, traffic, sampler, size, limit)
    results = in_parallel(group, runs=groups, seed=seed, workers=workers or cores(), progress=tell)
    return Summary(tuple(outcome for outcomes in results for outcome in outcomes)[:runs])


def _outcomes(
    experiment: Experiment, traffic: Traffic, sampler: Sampler, runs: int, cap: int, rng: np.random.Generator
) -> list[Run]:
    problem = true_problem(experiment, traffic)
    family = as_counted(experiment, problem, experiment.mode).family
    instances = Instances(
        family=Gaussian(family.variances[..., None]) if isinstance(family, Gaussian) else family,
        means=problem.means[..., None].repeat(runs, -1),
        importances=problem.importances[:, None].repeat(runs, -1),
        shares=problem.shares[:, None].repeat(runs, -1),
        variances=problem.variances,
        drift=traffic.drift,
    )
    levels = (math.log(experiment.delta) * np.linspace(1 / _LEVELS, 1, _LEVELS)).tolist()
    crossings = play(
        instances,
        rng,
        mode=experiment.mode,
        log_deltas=levels,
        max_users=cap,
        sampler=sampler,
        kind=experiment.threshold,
        tracking=experiment.tracking,
    )
    gains = np.concatenate([np.zeros((1, runs)), experiment.metric.sign * crossings.lifts])

    def trace(run: int) -> Iterator[tuple[int, float]]:
        yield 0, 1.0
        for level in np.flatnonzero(crossings.reached[:, run]):
            yield int(crossings.users[level, run]), math.exp(levels[level])

    return [
        Run(
            users=int(crossings.users[-1, run]),
            decided=bool(crossings.reached[-1, run]),
            wrong=bool(crossings.wrong[-1, run]),
            won=tuple((gains[:, run] > 0).tolist()),
            shipped=int(gains[:, run].argmax()),
            arm_users=tuple(int(users) for users in crossings.arm_users[:, run]),
            trace=tuple(trace(run)),
        )
        for run in range(runs)
    ]
