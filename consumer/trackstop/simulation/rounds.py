"""The paper's experiments as it ran them: the statistic and the stopping rule after every single user.

Many runs advance together along the last axis of every array, each with its own instance if need be.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from trackstop.inference.estimates import cell_means
from trackstop.inference.families import Bernoulli, Family, Gaussian
from trackstop.inference.glr import compare, glr, lifts, pair
from trackstop.inference.thresholds import threshold
from trackstop.model.experiment import Mode, Threshold, Tracking
from trackstop.model.sums import Floats
from trackstop.simulation.round_rules import BestChallenger, Places, Rule, TrackAndStop, Uniform
from trackstop.simulation.samplers import Sampler
from trackstop.simulation.traffic import Drift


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
