"""The users until a decision, from many normal random walks that advance together.

A triangle's length depends on the noise more than on the true gain, so it cannot be read off the true values.
The planner's own rules judge the walks, without most of its guards for thin data. The seed is fixed.

Shapes use R for walks, M for the goal and the guardrails, A for arms and K = A - 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from trackstop.inference.boundaries import Flags, Gains
from trackstop.model.experiment import Experiment
from trackstop.model.sums import Floats
from trackstop.planner.methods import DEFAULT_POLICY
from trackstop.planner.questions import race_of
from trackstop.simulation.forecast.measures import Measure

OUT_OF_SIGHT = 1e30

_GROWTH = 0.01
_FIRST_INFORMATION = 0.1
_CELLS = 10_000
"""Walks times metrics times arms."""
_LEAST_WALKS, _MOST_WALKS = 100, 4_000
_LOST, _OPEN, _WON = -1, 0, 1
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
    """[R, M, K]: lost, open or won. A guardrail is won when it is passed."""

    def only(self, rows: Flags) -> "_Walks":
        return _Walks(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    @property
    def in_play(self) -> Flags:
        """[R, K], the arms that may yet ship."""
        return np.asarray((self.status != _LOST).all(axis=1))

    @property
    def open(self) -> Flags:
        """[R, M, K]"""
        return np.asarray((self.status == _OPEN) & self.in_play[:, None])


def walk(
    experiment: Experiment, measures: Sequence[Measure], split: Floats | None, *, held_until: float = 0.0
) -> Ends | None:
    """None if no decision is in sight. `split` [A] is fixed. No verdict falls before `held_until` users."""
    needs = needs_of(measures)
    finite = needs[needs < OUT_OF_SIGHT]
    if not len(finite) or not finite.all() or starves_an_arm(split):
        return None
    rng, arms = np.random.default_rng(0), len(experiment.arms)
    count = min(max(_CELLS // (len(measures) * arms), _LEAST_WALKS), _MOST_WALKS)
    walks = _start(count, len(measures), arms)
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
        _judge(experiment, measures, walks)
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


def starves_an_arm(split: Floats | None) -> bool:
    return split is not None and bool(split.min() * OUT_OF_SIGHT < 1)


def needs_of(measures: Sequence[Measure]) -> Floats:
    """[M, K]: about the most users that each comparison needs of an arm, against an endless control."""
    needs = []
    for measure in measures:
        variances = (measure.variances[0] + measure.variances[1:]) / 2
        if measure.lines is None:
            gaps, information = np.maximum(measure.gains, measure.size - measure.gains), _TYPICAL_CRITICAL
        else:
            gaps, information = np.full(len(variances), measure.size), measure.lines.most_information
            # Outcomes that never vary are still tested, by what the margin would bring.
            if not variances.all():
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
    oracle = np.concatenate([np.where(with_control, np.ones(y.shape), 0), relative / (y - relative)], axis=-1)
    even, floor = oracle > 0, DEFAULT_POLICY.floor
    return np.asarray(
        (1 - floor) * oracle / oracle.sum(axis=-1, keepdims=True)
        + floor * even / even.sum(axis=-1, keepdims=True)
    )


def _judge(experiment: Experiment, measures: Sequence[Measure], walks: _Walks) -> None:
    smaller, in_play = np.minimum(walks.arm_users[:, :1], walks.arm_users[:, 1:]), walks.in_play
    for index, measure in enumerate(measures):
        status, verdicts = walks.status[:, index], measure.rule.verdicts(_gains(walks, index, measure))
        judged = in_play & (smaller >= experiment.least_users_for(measure.metric))
        still_open = judged & (status == _OPEN)
        status[still_open & verdicts["no_gain"]] = _LOST
        status[still_open & verdicts["better"]] = _WON
        status[judged & verdicts["worse"]] = _LOST  # Proof of harm also undoes a win.
    if experiment.find == "best":
        _beat(experiment, measures[0], walks)


def _gains(walks: _Walks, index: int, measure: Measure) -> Gains:
    """[R, K], what the planner would estimate of the metric at `index`."""
    control_users, arm_users = walks.arm_users[:, :1], walks.arm_users[:, 1:]
    inverse_control, inverse_arm = (walks.inverses / walks.weight[:, None] ** 2).swapaxes(0, 1)
    control_error, arm_error = (walks.noise[:, :, index] / walks.weight[:, None]).swapaxes(0, 1)
    margin = np.full(control_error.shape, measure.margin.size)
    if measure.margin.relative:
        margin *= np.abs(measure.means[0] + control_error)
    gain = measure.gains + measure.metric.sign * (arm_error - control_error)
    upper, lower = measure.line_variances(inverse_control, inverse_arm)
    too_thin = measure.thinness(control_users, arm_users) > 1
    if measure.guards:  # The same test, on the gain plus the tolerance.
        gain += margin
    if measure.reach:
        reach = measure.reach / np.minimum(control_users, arm_users)
        upper, lower = upper + np.abs(gain) * reach, lower + np.abs(margin - gain) * reach
    if measure.guards:
        upper = np.where(too_thin, 0.0, upper)
    else:
        lower = np.where(too_thin | (margin == 0), 0.0, lower)
    size = 1 / ((inverse_control + inverse_arm) * measure.spread)
    return Gains(value=gain, margin=margin, size=size, variance_at_zero=upper, variance_at_margin=lower)


def _beat(experiment: Experiment, goal: Measure, walks: _Walks) -> None:
    """Only the leader among the arms that have passed their guardrails is tried against the others."""
    users, passed = walks.arm_users[:, 1:], (walks.status[:, 1:] == _WON).all(axis=1)
    gains = goal.gains + goal.metric.sign * walks.own_noise / users
    able = walks.in_play & passed & (users >= experiment.least_users)
    leader = np.where(able, gains, -np.inf).argmax(axis=1)[:, None]
    over_leader, errors = gains - np.take_along_axis(gains, leader, axis=1), goal.variances[1:] / users
    variances = errors + np.take_along_axis(errors, leader, axis=1) + np.abs(over_leader) * goal.reach / users
    beaten = race_of(experiment).beaten(over_leader, goal.size, variances)
    walks.status[:, 0][walks.in_play & able.any(axis=1, keepdims=True) & beaten] = _LOST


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
    wanted = np.where(walks.open, needs, 0).max(axis=1)
    with_control = wanted.any(axis=1, keepdims=True)
    if experiment.find == "best":
        has_rival = walks.in_play & (walks.in_play.sum(axis=1, keepdims=True) > 1)
        wanted = np.where(has_rival, np.maximum(wanted, needs[0]), wanted)
    return planned_split(wanted, with_control=with_control)


def _decided(experiment: Experiment, walks: _Walks) -> Flags:
    """[R]"""
    settled = ~walks.open.any(axis=(1, 2))
    if experiment.find == "any":
        return np.asarray(settled | (walks.status == _WON).all(axis=1).any(axis=1))
    if experiment.find == "best":
        return np.asarray(settled & (walks.in_play.sum(axis=1) <= 1))
    return np.asarray(settled)
