"""A finished run, judged against the truth."""

from collections.abc import Set
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trackstop.model.experiment import Experiment, Margin, Metric
from trackstop.model.report import Report
from trackstop.model.sums import Floats
from trackstop.model.units import Micros
from trackstop.planner.step import Step
from trackstop.simulation.traffic import Traffic

_TIE = 1e-12
"""True means that differ by less than this part of their size are equal but for rounding."""


@dataclass(frozen=True, kw_only=True)
class Run:
    users: int
    decided: bool
    wrong: bool
    """Under `power`, an arm won falsely. Otherwise, some verdict was false.

    Under either rule, so is a winner that is not within the tolerance of a guardrail.
    """
    won: tuple[bool, ...]
    """For each arm, whether it got the verdict `better`, even if it was beaten later."""
    shipped: int
    """The index of the arm that the decision ships, or 0 if it ships none."""
    arm_users: tuple[int, ...]
    trace: tuple[tuple[int, float], ...]
    """The users and δ̂ at the start of each epoch."""
    elapsed: Micros = 0
    """0 if users have no times."""
    report: Report | None = None


def score(last: Step, traffic: Traffic, won: Set[str], *, elapsed: Micros, keep_report: bool) -> Run:
    """`won` has the arms that ever had the verdict `better`."""
    history, report = last.history, last.report
    experiment, arms = history.experiment, history.experiment.arms
    goal = _Gains(experiment, traffic, experiment.metric)
    holds = {
        "better": goal.above(Margin()),
        "worse": goal.below(Margin()),
        "no_gain": goal.below(experiment.margin),
        "beaten": ~goal.leads_by(experiment.margin) | bool(experiment.guardrails),
    }
    claims = [(arm, "better") for arm in won]
    if experiment.power is None:
        claims += [(stored.arm, stored.verdict) for stored in history.verdicts]
    wrong = not all(holds[verdict][arms.index(arm)] for arm, verdict in claims)
    for guardrail in experiment.guardrails:
        assert guardrail.tolerance is not None
        least = Margin(size=-guardrail.tolerance.size, relative=guardrail.tolerance.relative)
        within = _Gains(experiment, traffic, guardrail).above(least)
        wrong |= not all(within[arms.index(arm)] for arm in report.winners)
    return Run(
        users=report.users,
        decided=report.decided,
        wrong=wrong,
        won=tuple(arm in won for arm in arms),
        shipped=arms.index(report.decision.arm or arms[0]) if report.decision.action == "ship" else 0,
        arm_users=tuple(report.arms[arm].users for arm in arms),
        trace=tuple((epoch.users, epoch.delta_hat) for epoch in history.epochs),
        elapsed=elapsed,
        report=report if keep_report else None,
    )


class _Gains:
    """The arms' true gains in one metric. Each method answers for every arm, [A]."""

    def __init__(self, experiment: Experiment, traffic: Traffic, metric: Metric) -> None:
        means = traffic.true_means(experiment, metric)[: len(experiment.arms)]
        self._gains: Floats = (means - means[0]) * metric.sign
        self._baseline = abs(float(means[0]))
        self._slack = _TIE * float(np.abs((traffic.of(metric) or traffic).means).max())

    def above(self, line: Margin) -> NDArray[np.bool_]:
        return self._gains > self._in_units(line) + self._slack

    def below(self, line: Margin) -> NDArray[np.bool_]:
        return self._gains < self._in_units(line) - self._slack

    def leads_by(self, margin: Margin) -> NDArray[np.bool_]:
        """Whether the arm is at least the margin above all others."""
        return self._gains > float(np.sort(self._gains)[-2]) + self._in_units(margin) - self._slack

    def _in_units(self, line: Margin) -> float:
        return line.size * (self._baseline if line.relative else 1)
