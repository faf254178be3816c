"""Arms against each other, for `find = "best"`, by Paulson's (1964) rule."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from trackstop.inference import hypotheses
from trackstop.inference.boundaries import Point
from trackstop.inference.lift import Lift
from trackstop.model.experiment import Experiment
from trackstop.planner.comparison import MetricComparison
from trackstop.planner.questions import race_of

_MOST_PAIRS = 45
"""Every pair of ten arms. With more arms, only those in front are compared with the rest."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Rivalry:
    """An arm that trails a rival, over the epochs that they share."""

    arm: int
    rival: int
    point: Point
    """The arm's, so its score is not above 0."""
    pairs: float
    """As `Lift.pairs`."""
    held: bool
    log_risk: float
    """ln of the smallest δ at which the arm is beaten. 0 while held."""


class Rivals:
    def __init__(self, experiment: Experiment, goal: MetricComparison) -> None:
        self._experiment, self._goal = experiment, goal
        self._race = race_of(experiment)
        self._known: dict[tuple[int, ...], list[Rivalry]] = {}

    @property
    def lead_needed(self) -> float:
        """The score by which an arm must trail at an information of 0. It falls by half the information."""
        return self._race.lead

    def among(self, arms: Sequence[int]) -> list[Rivalry]:
        """Those of the arm with the lowest gain come first."""
        if len(arms) < 2:
            return []
        if tuple(arms) not in self._known:
            self._known[tuple(arms)] = list(self._rivalries(arms))
        return self._known[tuple(arms)]

    def _rivalries(self, arms: Sequence[int]) -> Iterator[Rivalry]:
        sign, lifts = self._goal.metric.sign, self._goal.lifts
        gains = {arm: sign * lift.value if (lift := lifts[arm - 1]) else -math.inf for arm in arms}
        ranked = sorted(arms, key=lambda arm: -gains[arm])
        pairs = list(islice(combinations(ranked, 2), max(_MOST_PAIRS, 2 * len(arms))))
        pairs.sort(key=lambda pair: -ranked.index(pair[1]))
        ahead, behind = np.array(pairs).T
        for (first, second), lift in zip(pairs, self._goal.between(behind, ahead), strict=True):
            # A margin in percent is a part of the control's mean, here too.
            against_control = lifts[first - 1] or lifts[second - 1]
            if lift and against_control:
                margin = self._goal.in_units(self._experiment.margin, against_control)
                if rivalry := self._rivalry(lift, margin, baseline=first, other=second):
                    yield rivalry

    def _rivalry(self, lift: Lift, margin: float, *, baseline: int, other: int) -> Rivalry | None:
        """The hypothesis is that the arm which trails is truly a margin ahead."""
        metric = self._goal.metric
        other_trails = metric.sign * lift.value <= 0
        target = metric.sign * margin * (1 if other_trails else -1)
        variance = hypotheses.variance_at(lift, metric, target, relative=False, moved=True)
        if variance <= 0 or not hypotheses.can_rule_out(lift, metric, margin):
            return None
        point = Point(margin**2 / variance, -abs(lift.value) * margin / variance)
        held = self._goal.is_held(other, baseline)
        return Rivalry(
            arm=other if other_trails else baseline,
            rival=baseline if other_trails else other,
            point=point,
            pairs=lift.pairs,
            held=held,
            log_risk=0.0 if held else self._race.log_risk(point),
        )
