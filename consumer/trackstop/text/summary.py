"""The decision in plain sentences, and what to do next. The terminal and the page share these words."""

import shlex
from dataclasses import dataclass
from typing import Literal

from trackstop.model.report import ArmReport, Report
from trackstop.model.warnings import MEANINGS, WarningKind
from trackstop.text import figures
from trackstop.text.audit import who_gets
from trackstop.text.figures import quoted

Tone = Literal["good", "bad", "neutral", "open"]
"""Good news, bad news, a settled tie, or nothing settled yet."""


@dataclass(frozen=True)
class Headline:
    tone: Tone
    text: str


@dataclass(frozen=True)
class NextStep:
    text: str
    command: str | None = None
    """The shell command that takes the step."""


@dataclass(frozen=True)
class Expectation:
    lift: str
    interval: str
    interval_name: str
    caution: str | None = None


@dataclass(frozen=True)
class Remaining:
    """What it takes to reach an end, such as "3 days" and "120,000 more users". One may be unknown."""

    time: str | None
    users: str | None

    def __str__(self) -> str:
        return " and ".join(filter(None, (self.time, self.users)))


@dataclass(frozen=True)
class WarningText:
    kind: WarningKind
    title: str
    message: str
    remedy: str | None
    serious: bool


def warnings_of(report: Report) -> list[WarningText]:
    """The serious ones first."""
    texts = []
    for warning in report.warnings:
        meaning = MEANINGS[warning.kind]
        texts.append(
            WarningText(warning.kind, meaning.title, warning.message, meaning.remedy, meaning.serious)
        )
    return sorted(texts, key=lambda text: not text.serious)


def has_serious_warning(report: Report) -> bool:
    return any(MEANINGS[warning.kind].serious for warning in report.warnings)


def distrusts_counts(report: Report) -> bool:
    return any(MEANINGS[warning.kind].weight == "distrusts" for warning in report.warnings)


def headline(report: Report) -> Headline:
    """The decision in a few words. `report.decision.reason` says why."""
    decision = report.decision
    if report.state == "stopped":
        shipped = decision.action == "ship" and decision.arm == report.serving
        served = f": {who_gets(quoted(report.serving), report.serving_traffic)}" if report.serving else ""
        return Headline("good" if shipped else "neutral", f"Stopped{served}")
    if decision.action == "ship":
        return Headline("good", f"Ship {quoted(decision.arm or '')}")
    if decision.action == "keep_control":
        return Headline("neutral", "Keep the control")
    if distrusts_counts(report):
        return Headline("bad", "Wait: check the data first")
    return Headline("open", "Wait: it is paused" if report.state == "paused" else "Wait: no decision yet")


def why(report: Report) -> str:
    """The decision's reason in short sentences, without the opening words that the headline has said."""
    decision = report.decision
    clauses = [clause.spelt(quoted) for clause in decision.clauses]
    if not clauses:
        return figures.printable(decision.reason)
    if report.state == "stopped":  # Its headline says what is served, and not what was decided.
        action = f"Ship {quoted(decision.arm or '')}" if decision.action == "ship" else "Keep the control"
        clauses[0] = f"{action}: {clauses[0]}"
    return " ".join(f"{clause[0].upper()}{clause[1:]}." for clause in clauses)


def aim(report: Report) -> str:
    """The words that go before the goal's name."""
    return "do no harm to" if report.no_harm else report.goal


def tolerance_note(report: Report, amount: str | None = None) -> str | None:
    """What a test of no harm asks. `amount` is the tolerance in the reader's units."""
    if not report.no_harm:
        return None
    change = "fall" if report.goal == "increase" else "rise"
    size = f", {amount or figures.number(report.tolerance)}" if report.tolerance else ""
    return f"An arm can ship once any {change} is shown to be less than the tolerance{size}."


def expectation(report: Report) -> Expectation | None:
    """What shipping the decision's arm is likely to bring."""
    if report.decision.action != "ship":
        return None
    arm = report.arms[report.decision.arm or ""]
    lift, relative_lift = shown_lift(arm)
    if arm.relative_interval:
        change = figures.percent(relative_lift, signed=True), figures.relative_interval(arm.relative_interval)
    else:
        change = figures.number(lift, signed=True), figures.interval(arm.interval)
    return Expectation(*change, interval_name(arm.level), zero_note(arm) or _limit_note(report, arm))


def shown_lift(arm: ArmReport) -> tuple[float | None, float | None]:
    """The arm's one figure, absolute and relative: the estimate that its intervals belong to."""
    if arm.expected_lift is None:
        return arm.lift, arm.relative_lift
    return arm.expected_lift, arm.expected_relative_lift


def interval_name(level: float | None) -> str:
    return f"{figures.level(level)} interval" if level else "interval"


def zero_note(arm: ArmReport) -> str | None:
    if arm.verdict != "better" or arm.interval is None or not arm.interval[0] <= 0 <= arm.interval[1]:
        return None
    return "With the users who matured after the verdict, the interval includes 0. There may be no gain."


def _limit_note(report: Report, arm: ArmReport) -> str | None:
    if not report.tolerance or arm.interval is None:
        return None
    harm = -arm.interval[0] if report.goal == "increase" else arm.interval[1]
    return "The interval now reaches past the tolerance." if harm > report.tolerance else None


def is_waiting(report: Report) -> bool:
    """Whether more users are what the decision waits for."""
    return report.decision.action == "wait" and report.state != "stopped" and not report.decided


def how_far(report: Report) -> str | None:
    """How far along a waiting experiment is."""
    if report.progress is None or not is_waiting(report):
        return None
    return f"About {min(report.progress, 0.99):.0%} of the way"


def likely_end(report: Report) -> Remaining | None:
    return _remaining(report.users_needed, report.seconds_needed) if is_waiting(report) else None


def latest_end(report: Report) -> Remaining | None:
    return _remaining(report.users_at_most, report.seconds_at_most) if is_waiting(report) else None


def risk_line(report: Report) -> str:
    risk, target = figures.risk(report.delta_hat), f"{report.delta:g}"
    if report.state == "stopped" and not report.decided:
        return f"It stopped before the evidence settled it: δ̂ = {risk}, against a target of {target}."
    return f"δ̂ = {risk}. The evidence settles an experiment once δ̂ is at most {target}."


def next_step(report: Report) -> NextStep | None:
    """What the owner of a live experiment should do now. Only the decision's arm is ever offered."""
    name, decision = report.experiment, report.decision
    if report.state == "stopped":
        return None
    if decision.action == "wait":
        return _while_waiting(report)
    if report.state == "paused":
        text = "It is paused, so everyone gets the control. Nothing ships by itself until it is resumed."
        return NextStep(text, _command("resume", name))
    serve = decision.arm if decision.action == "ship" else None
    if report.serving is None:
        text = f"Stop the experiment, and give everyone {quoted(serve) if serve else 'the control'}."
    elif report.serving == (serve or next(iter(report.arms))):
        text = f"Everyone already gets {quoted(report.serving)}. Stop the experiment to freeze its report."
    else:
        text = f"For now everyone gets {quoted(report.serving)}. Stop the experiment to follow the decision."
    return NextStep(text, _command("stop", name, serve=serve))


def _while_waiting(report: Report) -> NextStep:
    name = report.experiment
    if distrusts_counts(report):
        return NextStep("Ship nothing until the warning below is dealt with.")
    enabled = {arm_name: arm for arm_name, arm in report.arms.items() if arm.verdict and not arm.disabled}
    if not enabled:
        return NextStep("No arm is left to compare with the control.", _command("stop", name))
    if report.state == "paused":
        return NextStep("Resume it to learn more.", _command("resume", name))
    for arm_name, arm in enabled.items():
        if arm.harmful or any(guardrail.status == "failed" for guardrail in arm.guardrails.values()):
            text = f"Keep it running, but switch {quoted(arm_name)} off: the users who have it still see it."
            return NextStep(text, _command("disable", name, arm_name))
    for arm_name, arm in enabled.items():
        if arm.early_harm:
            text = f"Try {quoted(arm_name)} yourself, and switch it off if it is broken."
            return NextStep(text, _command("disable", name, arm_name))
    if not report.users:
        return NextStep("If it should have traffic, check that exposures reach Kafka.")
    if not report.mature_users:
        return NextStep("Keep it running. A user counts once their conversion window has closed.")
    return NextStep("Keep it running. Looking as often as you like does no harm.")


def _remaining(users: int | None, seconds: float | None) -> Remaining | None:
    if not users and not seconds:
        return None
    rounded = float(f"{users or 0:.2g}")  # It is an estimate.
    return Remaining(
        figures.duration(seconds) if seconds else None, figures.users(rounded, "more") if users else None
    )


def _command(verb: str, *arguments: str, serve: str | None = None) -> str | None:
    """None when a name cannot be shown as it must be typed."""
    options = ["--serve", serve] if serve else []
    if any(argument.startswith("-") for argument in arguments):
        words = [*options, "--", *arguments]
    else:
        words = [*arguments, *options]
    line = shlex.join(["trackstop", verb, *words])
    return line if figures.printable(line) == line else None
