"""A report in plain sentences: what is known, and what to do about it."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from trackstop.model.report import ArmReport, Report
from trackstop.planner.history import History
from trackstop.text import figures

Tone = Literal["good", "bad", "neutral"]

_MOST_NAMES = 4


@dataclass(frozen=True)
class Advice:
    tone: Tone
    text: str
    command: str | None = None
    """The shell command that follows the advice on a live experiment."""


def has_sample_ratio_warning(report: Report) -> bool:
    return any(warning.kind == "sample_ratio" for warning in report.warnings)


def split_in_force(history: History) -> tuple[tuple[float, ...], ...] | None:
    """[arm][segment], or None while no new user is taken in."""
    return history.epochs[-1].probabilities if history.epochs[-1].enrols else None


def what_is_known(report: Report) -> str:
    if not report.users:
        return "No users have been counted."
    if not report.mature_users:
        return f"None of the {figures.count(report.users)} users is mature yet, so nothing is known."
    findings = {name: _finding(arm) for name, arm in report.arms.items()}
    clauses = [
        f"{_listed(names)} {one if len(names) == 1 else several}"
        for verdict, one, several in (
            ("better", "beats the control", "beat the control"),
            ("worse", "is worse than the control", "are worse than the control"),
            ("harmful", "seems to do harm", "seem to do harm"),
            ("no_gain", "brings no gain that matters", "bring no gain that matters"),
            ("undecided", "is undecided", "are undecided"),
            ("off", "was switched off", "were switched off"),
        )
        if (names := [name for name, found in findings.items() if found == verdict])
    ]
    known = f"After {figures.users(report.mature_users, 'mature')}, {'; '.join(clauses)}."
    if has_sample_ratio_warning(report):
        return f"The arms did not get the users that they should have, so this may be wrong. {known}"
    return known


def what_to_do(report: Report) -> Advice:
    name = report.experiment
    if report.state == "stopped":
        serving = f" Everyone gets {_quoted(report.serving)}." if report.serving else ""
        reached = f"δ̂ = {figures.risk(report.delta_hat)}, against a target of {report.delta:g}"
        return Advice("neutral", f"It stopped at {reached}.{serving}")
    if has_sample_ratio_warning(report):
        return Advice("bad", "Find out where exposures are lost or doubled before you ship anything.")
    if report.decided and report.serving:
        return Advice(
            "good" if report.serving == report.best else "neutral",
            f"Everyone already gets {_quoted(report.serving)}. Stop the experiment to freeze its report.",
            _command("stop", name, serve=report.serving),
        )
    if report.decided and report.best:
        return Advice("good", f"Ship {_quoted(report.best)}.", _command("stop", name, serve=report.best))
    if report.decided:
        return Advice("neutral", "Keep the control.", _command("stop", name))
    if all(arm.disabled for arm in report.arms.values() if arm.verdict):
        return Advice("neutral", "No arm is left to compare with the control.", _command("stop", name))
    for arm_name, arm in report.arms.items():
        if arm.harmful and not arm.disabled:
            text = f"Switch {_quoted(arm_name)} off: the users who already have it still see it."
            return Advice("bad", text, _command("disable", name, arm_name))
    if report.state == "paused":
        return Advice("neutral", "It is paused: resume it to learn more.", _command("resume", name))
    return _keep_going(report)


def _finding(arm: ArmReport) -> str | None:
    if arm.verdict == "undecided" and arm.disabled:
        return "off"
    return "harmful" if arm.verdict == "no_gain" and arm.harmful else arm.verdict


def _keep_going(report: Report) -> Advice:
    if not report.users:
        return Advice("neutral", "If it should have traffic, check that exposures reach Kafka.")
    if not report.mature_users:
        return Advice("neutral", "Wait for the first users' conversion window to close.")
    text = "Keep it running."
    if report.users_needed:
        time = f" ({figures.duration(report.seconds_needed)})" if report.seconds_needed else ""
        rounded = figures.count(float(f"{report.users_needed:.2g}"))
        text = f"Keep it running: a decision should take about {rounded} more users{time}."
    if report.best:
        text += f" You can ship {_quoted(report.best)} now if you need not know about the other arms."
        return Advice("good", text, _command("stop", report.experiment, serve=report.best))
    return Advice("neutral", text)


def _quoted(name: str) -> str:
    return f"“{figures.printable(name)}”"


def _listed(names: Sequence[str]) -> str:
    words = [_quoted(name) for name in names]
    if len(words) > _MOST_NAMES:
        words[_MOST_NAMES - 1 :] = [f"{len(words) - _MOST_NAMES + 1} others"]
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def _command(verb: str, *arguments: str, serve: str | None = None) -> str | None:
    """None when a name cannot be shown as it must be typed."""
    options = ["--serve", serve] if serve else []
    if any(argument.startswith("-") for argument in arguments):
        words = [*options, "--", *arguments]
    else:
        words = [*arguments, *options]
    line = shlex.join(["trackstop", verb, *words])
    return line if figures.printable(line) == line else None
