"""The users until a decision, from many normal random walks that advance together.

A triangle's length depends on the noise more than on the true gain, so it cannot be read off the true values.
The walks follow the planner's rules, without its guards for thin data. They have a fixed seed.

Shapes use R for walks, M for the goal and the guardrails, A for arms and K = A - 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from trackstop.inference import sequences
from trackstop.model.experiment import Experiment
from trackstop.model.sums import Floats
from trackstop.planner.policy import DEFAULT_POLICY
from trackstop.simulation.measures import Measure

Flags = NDArray[np.bool_]

OUT_OF_SIGHT = 1e30

_GROWTH = 0.01
_FIRST_INFORMATION = 0.1
_CELLS = 10_000
"""Walks times metrics times arms."""
_LEAST_WALKS, _MOST_WALKS = 100, 4_000
_LOG_SIZES = np.linspace(-5, 75, 161)
_TYPICAL_CRITICAL = 12.0
"""The squared z-score that the rule without `power` roughly needs."""


@dataclass(frozen=True, kw_only=True)
class Ends:
    arm_users: Floats
    """[R, A]"""
    settled_at: Floats
    """[R, M], all arms' users when each metric last had a say."""


@dataclass(kw_only=True)
class _Walks:
    arm_users: Floats
    settled_at: Floats
    weight: Floats
    """[R, K], Σh"""
    inverses: Floats
    """[R, 2, K], Σh²/n of the control and of the arm."""
    noise: Floats
    """[R, 2, M, K], Σh times the error of the control's mean and of the arm's."""
    own_noise: Floats
    """[R, K], the summed errors of the arm's users, on the goal."""
    status: NDArray[np.int8]
    """[R, M, K]: 1 past the upper line, -1 past the lower or beaten, and 0 while open."""

    def only(self, rows: Flags) -> "_Walks":
        return _Walks(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    @property
    def in_play(self) -> Flags:
        """[R, K], the arms that may yet ship."""
        return np.asarray((self.status >= 0).all(axis=1))

    @property
    def open(self) -> Flags:
        """[R, M, K]"""
        return np.asarray((self.status == 0) & self.in_play[:, None])


def walk(
    experiment: Experiment, measures: Sequence[Measure], split: Floats | None, *, held_until: float = 0.0
) -> Ends | None:
    """None if no decision is in sight. `split` [A] is fixed. No verdict falls before `held_until` users."""
    needs = needs_of(measures)
    finite = needs[needs < OUT_OF_SIGHT]
    if not len(finite) or not finite.all() or (split is not None and split.min() * OUT_OF_SIGHT < 1):
        return None
    rng, arms = np.random.default_rng(0), len(experiment.arms)
    count = min(max(_CELLS // (len(measures) * arms), _LEAST_WALKS), _MOST_WALKS)
    walks, judge = _start(count, len(measures), arms), _Judge(experiment, measures)
    deviations = np.sqrt([measure.variances for measure in measures])
    least_step = max(first_look(measures), arms)
    horizon = 100 * max(arms * max(finite.max(), experiment.least_users), held_until, least_step)
    horizon /= 1 if split is None else split.min() * arms
    users, ended, shares = 0.0, [], None
    while len(walks.status) and users < horizon:
        if shares is None:
            shares = _shares(experiment, walks, needs, split)
        step = max(users * _GROWTH, least_step, held_until - users)
        users += step
        _advance(walks, shares * step, deviations, rng)
        before = walks.status.copy()
        judge.look(walks)
        if (changed := (walks.status != before).any(axis=2)).any():
            walks.settled_at[changed] = users
            done, shares = _decided(experiment, walks), None
            ended.append(walks.only(done))
            walks = walks.only(~done)
    if len(walks.status) > count // 100:
        return None
    return Ends(
        arm_users=np.concatenate([part.arm_users for part in ended]),
        settled_at=np.concatenate([part.settled_at for part in ended]),
    )


def needs_of(measures: Sequence[Measure]) -> Floats:
    """[M, K]: about the most users that each comparison needs of an arm, against an endless control."""
    needs = []
    for measure in measures:
        variances = (measure.variances[0] + measure.variances[1:]) / 2
        if measure.lines is None:
            gaps, information = np.maximum(measure.gains, measure.size - measure.gains), _TYPICAL_CRITICAL
        else:
            gaps, information = np.full(len(variances), measure.size), measure.lines.most_information
            if (
                not variances.all()
            ):  # Outcomes that never vary are still tested, by what the margin would bring.
                variances = np.maximum(variances, measure.at(0.5).variances.mean())
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            need = information * (variances + measure.reach * gaps / 2) / gaps**2
        needs.append(np.where(need < OUT_OF_SIGHT, need, OUT_OF_SIGHT))
    return np.array(needs)


def planned_split(needs: Floats, *, with_control: Flags | bool = True) -> Floats:
    """[..., A], the planner's split for arms with these `needs` [..., K]. An arm with none gets nobody.

    The oracle gives arm b the ratio r_b = d_b/(y − d_b) to the control, for the y at which Σr² = 1.
    """
    relative = needs / needs.max(axis=-1, keepdims=True)
    y = np.full((*needs.shape[:-1], 1), 2.0)
    for _ in range(6):  # Newton's method on 1/|r|.
        squares = (relative / (y - relative)) ** 2
        norm = squares.sum(axis=-1, keepdims=True)
        y += (np.sqrt(norm) - 1) * norm / (squares / (y - relative)).sum(axis=-1, keepdims=True)
    oracle = np.concatenate([np.ones(y.shape) * with_control, relative / (y - relative)], axis=-1)
    even, floor = oracle > 0, DEFAULT_POLICY.floor
    return np.asarray(
        (1 - floor) * oracle / oracle.sum(axis=-1, keepdims=True)
        + floor * even / even.sum(axis=-1, keepdims=True)
    )


def rival_lead(experiment: Experiment) -> float:
    """Under `find = "best"`, the score by which an arm must trail another at the start (Paulson, 1964)."""
    return math.log(max((len(experiment.arms) - 2) / (2 * experiment.delta), 1))


class _Judge:
    def __init__(self, experiment: Experiment, measures: Sequence[Measure]) -> None:
        self._experiment, self._measures = experiment, measures
        level = math.log((len(experiment.arms) - 1) / experiment.delta)
        if measures[0].lines is None:
            self._critical = [sequences.critical_z_squared(level, size) for size in np.exp(_LOG_SIZES)]

    def look(self, walks: _Walks) -> None:
        inverse_control, inverse_arm = (walks.inverses / walks.weight[:, None] ** 2).swapaxes(0, 1)
        smaller = np.minimum(walks.arm_users[:, :1], walks.arm_users[:, 1:])
        still_open = walks.open
        for index, measure in enumerate(self._measures):
            control_error, arm_error = (walks.noise[:, :, index] / walks.weight[:, None]).swapaxes(0, 1)
            size = measure.size
            if measure.margin.relative:
                size = measure.margin.size * np.abs(measure.means[0] + control_error)
            # A guardrail is the same test, on the gain plus the tolerance.
            gain = measure.gains + measure.metric.sign * (arm_error - control_error) + size * measure.guards
            upper, lower = measure.line_variances(inverse_control, inverse_arm)
            if measure.reach:
                upper = upper + np.abs(gain) * measure.reach / smaller
                lower = lower + np.abs(size - gain) * measure.reach / smaller
            if (lines := measure.lines) is not None:
                rises = (gain - lines.upper_slope * size) * size >= lines.upper(0) * upper
                falls = (gain - lines.lower_slope * size) * size <= lines.lower(0) * lower
            else:
                log_sizes = -np.log((inverse_control + inverse_arm) * measure.spread)
                critical = np.interp(log_sizes, _LOG_SIZES, self._critical)
                rises, falls = gain > np.sqrt(critical * upper), size - gain > np.sqrt(critical * lower)
            testable = measure.thinness(walks.arm_users[:, :1], walks.arm_users[:, 1:]) <= 1
            rises, falls = (rises & testable, falls) if measure.guards else (rises, falls & testable)
            judged = still_open[:, index] & (smaller >= self._experiment.least_users_for(measure.metric))
            walks.status[:, index] += judged * (rises.astype(np.int8) - (falls & ~rises))
        if self._experiment.find == "best":
            self._beat(walks)

    def _beat(self, walks: _Walks) -> None:
        """Only the leader among the arms that have passed their guardrails is tried against the others."""
        goal, users = self._measures[0], walks.arm_users[:, 1:]
        gains = goal.gains + goal.metric.sign * walks.own_noise / users
        able = walks.in_play & (walks.status[:, 1:] > 0).all(axis=1) & (users >= self._experiment.least_users)
        leader = np.where(able, gains, -np.inf).argmax(axis=1)[:, None]
        trail, errors = np.take_along_axis(gains, leader, axis=1) - gains, goal.variances[1:] / users
        variance = errors + np.take_along_axis(errors, leader, axis=1) + np.abs(trail) * goal.reach / users
        allowed = np.maximum(rival_lead(self._experiment) * variance / goal.size - goal.size / 2, 0)
        walks.status[:, 0][walks.in_play & able.any(axis=1, keepdims=True) & (trail > allowed)] = -1


def _start(count: int, metrics: int, arms: int) -> _Walks:
    return _Walks(
        arm_users=np.zeros((count, arms)),
        settled_at=np.zeros((count, metrics)),
        weight=np.zeros((count, arms - 1)),
        inverses=np.zeros((count, 2, arms - 1)),
        noise=np.zeros((count, 2, metrics, arms - 1)),
        own_noise=np.zeros((count, arms - 1)),
        status=np.zeros((count, metrics, arms - 1), np.int8),
    )


def first_look(measures: Sequence[Measure]) -> float:
    """All arms' users when even the clearest comparison has far too little information for a verdict."""
    clearest = max(
        float(
            (
                np.maximum(np.abs(measure.gains), measure.size) ** 2
                / (measure.variances.mean() or measure.size or 1)
            ).max()
        )
        for measure in measures
    )
    return 2 * len(measures[0].means) * _FIRST_INFORMATION / max(clearest, 1 / OUT_OF_SIGHT)


def _advance(walks: _Walks, users: Floats, deviations: Floats, rng: np.random.Generator) -> None:
    """Add one epoch of `users` [R, A]. `deviations` [M, A] are those of one user."""
    errors = rng.standard_normal((len(users), *deviations.shape)) * deviations * np.sqrt(users)[:, None]
    # h/n of the control is the arm's part of the pair, and the other way round.
    pair = np.maximum(users[:, :1] + users[:, 1:], 1e-300)
    control_pull, arm_pull = users[:, 1:] / pair, users[:, :1] / pair
    h = users[:, 1:] * arm_pull
    walks.arm_users += users
    walks.weight += h
    walks.inverses[:, 0] += h * control_pull
    walks.inverses[:, 1] += h * arm_pull
    walks.noise[:, 0] += errors[..., :1] * control_pull[:, None]
    walks.noise[:, 1] += errors[..., 1:] * arm_pull[:, None]
    walks.own_noise += errors[:, 0, 1:]


def _shares(experiment: Experiment, walks: _Walks, needs: Floats, split: Floats | None) -> Floats:
    """[R, A]"""
    if split is not None:
        return np.broadcast_to(split, walks.arm_users.shape)
    wanted = (walks.open * needs).max(axis=1)
    with_control = wanted.any(axis=1, keepdims=True)
    if experiment.find == "best":
        wanted = np.maximum(wanted, walks.in_play * (walks.in_play.sum(axis=1, keepdims=True) > 1) * needs[0])
    return planned_split(wanted, with_control=with_control)


def _decided(experiment: Experiment, walks: _Walks) -> Flags:
    """[R]"""
    settled = ~walks.open.any(axis=(1, 2))
    if experiment.find == "any":
        return np.asarray(settled | (walks.status.min(axis=1) > 0).any(axis=1))
    if experiment.find == "best":
        return np.asarray(settled & (walks.in_play.sum(axis=1) <= 1))
    return np.asarray(settled)
