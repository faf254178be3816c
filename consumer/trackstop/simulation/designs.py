"""How long one way of assigning users takes: a mode, and maybe a fixed split."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from msgspec import Struct, structs

from trackstop.inference import tracking
from trackstop.model.counts import slice_width
from trackstop.model.experiment import Experiment, Margin, Metric, Mode
from trackstop.model.sums import Floats
from trackstop.model.units import DAY
from trackstop.planner.population import with_guardrails_served
from trackstop.simulation import bounds, durations, paths
from trackstop.simulation.measures import Measure, measures_of
from trackstop.simulation.problem import Problem, as_counted, true_problem
from trackstop.simulation.traffic import Traffic


class Duration(Struct, frozen=True, kw_only=True):
    """All null where no decision would ever come."""

    expected_users: int | None = None
    arm_users: tuple[int, ...] | None = None
    days: float | None = None
    """Null without a daily traffic."""
    max_users: int | None = None
    """Where the last lines meet. Null without `power`."""
    max_days: float | None = None
    slowest_metric: str | None = None
    """The goal or guardrail that the decision most often waits for."""


@dataclass(frozen=True, kw_only=True)
class Design:
    experiment: Experiment
    traffic: Traffic
    mode: Mode
    split: Floats | None = None
    """[A]. Under a fixed split, segments are taken as they come."""
    daily_users: float | None = None
    """Those who are enrolled."""

    @cached_property
    def problem(self) -> Problem:
        return as_counted(self.experiment, true_problem(self.experiment, self.traffic), self.mode)

    @cached_property
    def measures(self) -> list[Measure]:
        """The goal, then the guardrails."""
        problem, arms = self.problem, len(self.experiment.arms)
        weights = problem.shares[None].repeat(arms, axis=0)
        if self.split is None and len(problem.shares) > 1:
            weights = durations.allocation(problem, np.arange(arms), np.ones(arms - 1), self.mode)
            if self.mode == self.experiment.mode == "active":
                segments = weights.sum(axis=0)
                weights = tracking.conditional(weights) * with_guardrails_served(self.experiment, segments)
        return measures_of(self.experiment, self.traffic, self.mode, weights / weights.sum(1, keepdims=True))

    @cached_property
    def most_users(self) -> list[float]:
        """The most that each of the `measures` can take, which may be infinite."""
        return [max(users, self._first_cycle) for users in self.users_to_meet]

    @cached_property
    def users_to_meet(self) -> list[float]:
        """The same without a `cycle`: where the lines meet."""
        split = bounds.opening_split(self.measures, self.split)
        return [bounds.most_users(self.experiment, measure, split) for measure in self.measures]

    def duration(self) -> Duration:
        ends = self._ends()
        if ends is None:
            return Duration()
        metrics, arm_users = [measure.metric for measure in self.measures], ends.arm_users.mean(axis=0)
        most = max(self.most_users)
        lengths = ends.settled_at
        if self.daily_users is not None:
            lengths = np.array([self.days(*pair) for pair in zip(metrics, lengths.T, strict=True)]).T
            lengths[ends.settled_at == 0] = 0  # The decision came without this metric.
        slowest = int(np.bincount(lengths.argmax(axis=1)).argmax())
        found = Duration(
            expected_users=max(round(arm_users.sum()), 1),
            arm_users=tuple(round(part) for part in arm_users.tolist()),
            max_users=math.ceil(most) if math.isfinite(most) else None,
            slowest_metric=metrics[slowest].title,
        )
        if self.daily_users is None:
            return found
        max_days = max(float(self.days(*pair)) for pair in zip(metrics, self.most_users, strict=True))
        days = float(lengths.max(axis=1).mean())
        return structs.replace(found, days=days, max_days=max_days if found.max_users else None)

    def days(self, metric: Metric, users: Floats | float) -> Floats:
        """To enrol the users, or see out one cycle if that is longer, and for the last of them to mature."""
        assert self.daily_users is not None
        held = min((self.experiment.cycle or 0) / DAY, self._first_cycle / self.daily_users)
        enrolling = np.maximum(users / self.daily_users, held)
        return np.asarray(enrolling + self.experiment.wait_for(metric) / DAY)

    def smallest_margin(self, days: float) -> Margin | None:
        """With which the goal's lines meet within `days`. Without `power`, with which ties end by then."""
        experiment, (goal, *guardrails) = self.experiment, self.measures

        def fits(goal: Measure) -> bool:
            if goal.lines is None:
                users = self._users_for_ties(goal.margin)
            else:
                users = bounds.most_users(
                    experiment, goal, bounds.opening_split([goal, *guardrails], self.split)
                )
            return bool(self.days(goal.metric, max(users, self._first_cycle)) <= days)

        return bounds.smallest_margin(goal, fits)

    @property
    def _walks(self) -> bool:
        """Whether the forecast needs random walks. If not, every estimate may sit at its true value."""
        experiment = self.experiment
        rules = experiment.power, experiment.guardrails, experiment.find != "all", experiment.least_users
        return experiment.method == "epoch" and any(rules)

    @property
    def _first_cycle(self) -> float:
        """The users who come before a `cycle` allows a verdict, or `max_users` ends the wait for it."""
        if self.daily_users is None or self.experiment.cycle is None:
            return 0.0
        users = self.daily_users * (self.experiment.cycle + slice_width(self.experiment)) / DAY
        return min(users, self.experiment.max_users or users)

    def _ends(self) -> paths.Ends | None:
        experiment = self.experiment
        if self._walks:
            return paths.walk(experiment, self.measures, self.split, held_until=self._first_cycle)
        method = durations.under_glr if experiment.method == "glr" else durations.under_epoch
        users = method(experiment, self.problem, self.mode, self.split)
        if users is None:
            return None
        users = self._with_least_users(users)
        return paths.Ends(arm_users=users[None], settled_at=np.array([[max(round(users.sum()), 1)]], float))

    def _users_for_ties(self, margin: Margin) -> float:
        experiment, arms = structs.replace(self.experiment, margin=margin), len(self.experiment.arms)
        means, variances = (
            cells[:1].repeat(arms, axis=0) for cells in (self.problem.means, self.problem.variances)
        )
        tied = replace(self.problem, means=means, variances=variances)
        users = durations.under_epoch(experiment, tied, self.mode, self.split)
        return math.inf if users is None else float(self._with_least_users(users).sum())

    def _with_least_users(self, users: Floats) -> Floats:
        """[A], in the same proportions, and enough for the smallest arm to have a verdict."""
        least = self.experiment.least_users
        return users * (least / users.min()) if users.min() < least else users
