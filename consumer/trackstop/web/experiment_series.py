"""The gauges of each experiment. Every consumer exports the same ones, so queries take the max, not the sum.

A thousand experiments make some 80,000 lines. They are written directly, since prometheus_client's objects
would keep the interpreter from ingest several times as long on every scrape.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import get_args

from trackstop.model.report import ArmReport, Report, State, Verdict
from trackstop.model.units import SECOND, Micros
from trackstop.planner.history import History
from trackstop.service.experiments import Standing
from trackstop.web.alerts import START_LABEL, start_label

GAUGES = {
    "experiment_info": "Always 1. The start tells apart the experiments that have had one name.",
    "experiment_state": "1 for the experiment's state, 0 for the others.",
    "delta_hat": "The risk of the present recommendation.",
    "delta_target": "The risk at which the experiment is decided.",
    "decided": "1 once every arm has a verdict.",
    "users": "Users in the experiment.",
    "mature_users": "Users whose outcome is final.",
    "users_needed": "An estimate of the further users until a decision.",
    "warnings": "Warnings on the report, by kind.",
    "plan_age_seconds": "Time since the planner last looked at the experiment.",
    "arm_users": "Users in the arm.",
    "arm_mean": "The arm's mean outcome.",
    "arm_delta_hat": "The smallest risk at which the arm has a verdict.",
    "arm_verdict": "1 for the arm's verdict, 0 for the others.",
    "arm_lift": "The arm's absolute difference from the control.",
    "arm_lift_lower": "The lower end of the lift's interval.",
    "arm_lift_upper": "The upper end of the lift's interval.",
    "arm_harmful": "1 if the arm is worse, or has no gain and a clearly negative estimate.",
    "arm_disabled": "1 if the arm is switched off.",
    "allocation_ratio": "The probability that a new user of the segment gets the arm.",
}
"""By name, without the prefix."""

_STATES = get_args(State)
_VERDICTS = get_args(Verdict)

_Sample = tuple[str, str, float | None]
"""A gauge, its labels, and a value; None leaves the series out."""


def render_series(standings: Iterable[Standing], now: Micros) -> bytes:
    lines = {
        name: [f"# HELP trackstop_{name} {meaning}\n# TYPE trackstop_{name} gauge\n"]
        for name, meaning in GAUGES.items()
    }
    for standing in standings:
        for name, labels, value in _samples(standing, now):
            if value is not None:
                lines[name].append(f"trackstop_{name}{{{labels}}} {float(value)!r}\n")
    return b"".join("".join(family).encode() for family in lines.values())


def _samples(standing: Standing, now: Micros) -> Iterator[_Sample]:
    history, report, planned_at = standing
    labels = _label("experiment", history.experiment.name)
    yield "experiment_info", f"{labels},{_label(START_LABEL, start_label(history))}", 1
    for state in _STATES:
        yield "experiment_state", f'{labels},state="{state}"', state == report.state
    if history.state != "stopped":
        yield "plan_age_seconds", labels, max(0, now - planned_at) / SECOND
    yield from _report_samples(report, labels)
    for name, arm in report.arms.items():
        yield from _arm_samples(arm, f"{labels},{_label('arm', name)}")
    yield from _allocation_samples(history, labels)


def _report_samples(report: Report, labels: str) -> Iterator[_Sample]:
    yield "delta_hat", labels, report.delta_hat
    yield "delta_target", labels, report.delta
    yield "decided", labels, report.decided
    yield "users", labels, report.users
    yield "mature_users", labels, report.mature_users
    yield "users_needed", labels, report.users_needed
    kinds = Counter({"sample_ratio": 0})
    kinds.update(warning.kind for warning in report.warnings)
    for kind, warnings in kinds.items():
        yield "warnings", f"{labels},{_label('kind', kind)}", warnings


def _arm_samples(arm: ArmReport, labels: str) -> Iterator[_Sample]:
    yield "arm_users", labels, arm.users
    yield "arm_mean", labels, arm.mean
    if arm.verdict is None:  # The control.
        return
    yield "arm_delta_hat", labels, arm.delta_hat
    for verdict in _VERDICTS:
        yield "arm_verdict", f'{labels},verdict="{verdict}"', verdict == arm.verdict
    yield "arm_lift", labels, arm.lift
    if arm.interval:
        yield "arm_lift_lower", labels, arm.interval[0]
        yield "arm_lift_upper", labels, arm.interval[1]
    yield "arm_harmful", labels, arm.harmful
    yield "arm_disabled", labels, arm.disabled


def _allocation_samples(history: History, labels: str) -> Iterator[_Sample]:
    probabilities = history.epochs[-1].probabilities
    segments = [_label("segment", name) for name in history.experiment.segment_names]
    for arm, row in zip(history.experiment.arms, probabilities or (), strict=False):
        arm_labels = f"{labels},{_label('arm', arm)}"
        for segment, probability in zip(segments, row, strict=False):
            yield "allocation_ratio", f"{arm_labels},{segment}", probability


def _label(name: str, value: str) -> str:
    escaped = value.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
    return f'{name}="{escaped}"'
