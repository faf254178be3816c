"""What `plan` answers: the users and days until a decision, in each mode and under an even split."""

import math
from collections.abc import Iterator
from typing import get_args

import numpy as np
from msgspec import Struct

from trackstop.model.experiment import Experiment, Mode
from trackstop.model.sums import Floats
from trackstop.model.units import DAY
from trackstop.simulation import durations
from trackstop.simulation.problem import Problem, as_counted, true_problem
from trackstop.simulation.traffic import Traffic


class Duration(Struct, frozen=True, kw_only=True):
    """All null where no decision would ever come."""

    expected_users: int | None = None
    arm_users: tuple[int, ...] | None = None
    days: float | None = None
    """Null without a daily traffic."""


class ModeForecast(Duration, frozen=True, kw_only=True):
    characteristic_time: float | None
    """The paper's T*, whatever the method and margin. Null at a tie."""
    weights: tuple[tuple[float, ...], ...]
    """The paper's w*, [arm][segment]."""
    duality_gap: float


class Forecast(ModeForecast, frozen=True, kw_only=True):
    """The inherited fields are for the experiment as written, with its own mode and any fixed split."""

    modes: dict[Mode, ModeForecast]
    even_split: Duration
    ties: tuple[str, ...]
    """The arms that tie with the control and that no margin settles."""
    notes: tuple[str, ...]


def forecast(experiment: Experiment, traffic: Traffic, *, daily_users: float | None = None) -> Forecast:
    problem = true_problem(experiment, traffic)

    def duration(mode: Mode, split: Floats | None) -> Duration:
        method = durations.under_glr if experiment.method == "glr" else durations.under_epoch
        users = method(experiment, as_counted(experiment, problem, mode), mode, split)
        if users is None:
            return Duration()
        total = max(round(users.sum()), 1)
        days = None if daily_users is None else days_for(experiment, total, daily_users)
        return Duration(
            expected_users=total, arm_users=tuple(round(part) for part in users.tolist()), days=days
        )

    def in_mode(mode: Mode) -> ModeForecast:
        solved, adaptive = problem.solve(mode), duration(mode, None)
        return ModeForecast(
            expected_users=adaptive.expected_users,
            arm_users=adaptive.arm_users,
            days=adaptive.days,
            characteristic_time=solved.characteristic_time if solved.characteristic_time < math.inf else None,
            weights=tuple(tuple(row) for row in solved.weights.tolist()),
            duality_gap=solved.duality_gap,
        )

    modes = {mode: in_mode(mode) for mode in _modes(experiment, problem)}
    even = duration(experiment.mode, np.full(len(experiment.arms), 1 / len(experiment.arms)))
    own = modes[experiment.mode]
    actual = even if experiment.external else own
    if experiment.split:
        actual = duration(experiment.mode, np.array(experiment.split))
    return Forecast(
        expected_users=actual.expected_users,
        arm_users=actual.arm_users,
        days=actual.days,
        characteristic_time=own.characteristic_time,
        weights=own.weights,
        duality_gap=own.duality_gap,
        modes=modes,
        even_split=even,
        ties=_ties(experiment, problem),
        notes=(*cautions(experiment, traffic), *_notes(experiment, traffic, actual)),
    )


def days_for(experiment: Experiment, users: float, daily_users: float) -> float:
    """To enrol the users, or see out one cycle if that is longer, and then for the last of them to mature."""
    enrolling = max(users / daily_users, (experiment.cycle or 0) / DAY)
    return enrolling + experiment.wait / DAY


def cautions(experiment: Experiment, traffic: Traffic) -> Iterator[str]:
    """What to know about these means, for a forecast and a simulation alike."""
    problem = true_problem(experiment, traffic)
    if ties := _ties(experiment, problem):
        remedy = 'Set one in the experiment file, such as margin = "2%"'
        if experiment.method == "glr":
            remedy += ', with method = "epoch"'
        elif experiment.margin.relative:
            remedy = "The control's mean is 0, so give it in the metric's units, not as a percentage"
        yield (
            f"{', '.join(map(repr, ties))} {'ties' if len(ties) == 1 else 'tie'} with the control, and no "
            f"number of users settles a tie: it needs a margin. {remedy}."
        )
    if len(experiment.segments) > 1 and experiment.segments[0].share is None and traffic.shares is None:
        yield 'The segments have no shares, so they are taken as equal. Give "shares" beside the means.'
    if experiment.method == "glr" and experiment.metric.family == "poisson":
        counted = as_counted(experiment, problem, experiment.mode)
        if (counted.variances > 1.05 * counted.means).any():
            yield (
                "These counts vary more than Poisson counts do, so the glr method is wrong more often than "
                'delta. Use method = "epoch".'
            )


def _notes(experiment: Experiment, traffic: Traffic, actual: Duration) -> Iterator[str]:
    if actual.expected_users is None and not _ties(experiment, true_problem(experiment, traffic)):
        if experiment.split and not all(experiment.split):
            yield "The split gives an arm no users, so that arm never gets a verdict."
        else:
            yield "An arm and the control differ too little, or never vary, so no verdict is in sight."
    if experiment.max_users and (actual.expected_users or 0) > experiment.max_users:
        yield f"The experiment would stop at max_users = {experiment.max_users:,}, before its decision."
    if experiment.external and not experiment.split:
        yield "Another system assigns the arms, and is taken to split them evenly."
    if traffic.drift:
        yield "This forecast leaves out the drift. `trackstop simulate` includes it."


def _ties(experiment: Experiment, problem: Problem) -> tuple[str, ...]:
    gaps = durations.distances(experiment, problem)
    return tuple(arm for arm, gap in zip(experiment.arms[1:], gaps, strict=True) if not gap)


def _modes(experiment: Experiment, problem: Problem) -> list[Mode]:
    """Blind to segments, the oblivious mode can weigh them only by their shares."""
    blind = np.allclose(problem.importances, problem.shares, rtol=1e-3, atol=0)
    return [mode for mode in get_args(Mode) if mode != "oblivious" or blind or mode == experiment.mode]
