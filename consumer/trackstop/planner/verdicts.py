"""Turns findings into verdicts that last, and reads risks and the recommendation from the two together."""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from trackstop.model.report import Verdict
from trackstop.model.units import Micros
from trackstop.planner.history import PLANNER, Change, History, StoredVerdict
from trackstop.planner.methods.evidence import Estimate, Evidence, Method

Interval = tuple[float, float] | None

_STRONGEST_FIRST: tuple[Verdict, ...] = ("better", "worse", "no_gain")


def multiplicities(history: History) -> list[float]:
    """[K]: what δ is divided by for each arm. It is K, unless an arm was added after a verdict.

    An arm with a verdict has spent its part of δ. The others share what is left.
    """
    arms = history.experiment.arms[1:]
    spent = {stored.arm: stored.multiplicity for stored in history.verdicts}
    if all(multiplicity == len(arms) for multiplicity in spent.values()):
        return [len(arms)] * len(arms)
    left = 1 - sum(1 / multiplicity for multiplicity in spent.values())
    return [spent.get(arm) or (len(arms) - len(spent)) / left for arm in arms]


def rule(history: History, reading: Method, now: Micros) -> History:
    """Store new verdicts and bring the old ones up to date. Returns the same history if there is no news."""
    experiment, level = history.experiment, math.log(history.experiment.delta)
    findings, open_arms = reading.findings, history.open_arms
    ripe = [arm for arm in open_arms if findings[arm - 1].log_risk <= level]
    if experiment.method == "glr" and ripe != open_arms:
        ripe = []
    verdicts = [_revise(history, old, reading) for old in history.verdicts]
    for arm in ripe:
        risks = findings[arm - 1].log_risks
        verdict = next(verdict for verdict in _STRONGEST_FIRST if risks.get(verdict, 0) <= level)
        stored = StoredVerdict(
            arm=experiment.arms[arm],
            verdict=verdict,
            at=now,
            log_delta_hat=_risk_of(verdict, findings[arm - 1]),
            multiplicity=multiplicities(history)[arm - 1],
        )
        verdicts.append(_with_intervals(stored, reading.estimate(arm)))
    if tuple(verdicts) == history.verdicts:
        return history
    known = {(stored.arm, stored.verdict) for stored in history.verdicts}
    news = [
        Change(at=now, by=PLANNER, action="verdict", reason=f"{stored.arm}: {stored.verdict}")
        for stored in verdicts
        if (stored.arm, stored.verdict) not in known
    ]
    return replace(history, verdicts=tuple(verdicts), changes=(*history.changes, *news))


def _revise(history: History, stored: StoredVerdict, reading: Method) -> StoredVerdict:
    # The known users of a disabled arm get the control, so its counts no longer measure it.
    if history.experiment.method == "glr" or stored.arm in history.disabled:
        return stored
    arm = history.experiment.arms.index(stored.arm)
    finding = reading.findings[arm - 1]
    if stored.verdict == "no_gain" and finding.log_risks.get("worse", 0) <= math.log(
        history.experiment.delta
    ):
        stored = _with_intervals(replace(stored, verdict="worse"), reading.estimate(arm))
    risk = _risk_of(stored.verdict, finding)
    return replace(stored, log_delta_hat=risk) if risk < stored.log_delta_hat else stored


def _with_intervals(stored: StoredVerdict, estimate: Estimate) -> StoredVerdict:
    return replace(stored, interval=estimate.interval, relative_interval=estimate.relative_interval)


def _risk_of(verdict: Verdict, finding: Evidence) -> float:
    """ln of the risk in recommending the arm, or in leaving it out. Contrary evidence never lowers it."""
    if verdict == "better":
        return finding.log_risks.get("better", 0.0)
    return min(finding.log_risks.get("worse", 0.0), finding.log_risks.get("no_gain", 0.0))


def intervals(history: History, reading: Method, arm: int, estimate: Estimate) -> tuple[Interval, Interval]:
    """An arm's interval and relative interval, which go on agreeing with its verdict while its lift does.

    Users who mature after a verdict can pull the present interval back over the line. A confidence sequence
    holds at all times at once, so it may then be cut by the interval that gave the verdict.
    """
    stored = history.stored_verdict(history.experiment.arms[arm])
    level = math.log(history.experiment.delta)
    if stored is None or reading.findings[arm - 1].log_risks.get(stored.verdict, 0) <= level:
        return estimate.interval, estimate.relative_interval
    return (
        _cut(estimate.interval, stored.interval, estimate.lift),
        _cut(estimate.relative_interval, stored.relative_interval, estimate.relative_lift),
    )


def _cut(present: Interval, earlier: Interval, lift: float | None) -> Interval:
    if present is None or earlier is None or lift is None or not earlier[0] <= lift <= earlier[1]:
        return present
    return max(present[0], earlier[0]), min(present[1], earlier[1])


def arm_delta_hat(history: History, findings: Sequence[Evidence], arm: int) -> float:
    finding, stored = findings[arm - 1], history.stored_verdict(history.experiment.arms[arm])
    if stored is None:
        return math.exp(finding.log_risk)
    # The paper's δ̂ follows the counts, and does so here for as long as they bear the decision out.
    present = math.exp(_risk_of(stored.verdict, finding))
    if history.experiment.method == "glr" and present <= history.experiment.delta:
        return present
    return math.exp(stored.log_delta_hat)


def delta_hat(history: History, findings: Sequence[Evidence]) -> float:
    """The risk of the recommendation: the largest δ̂ of the arms that are open or have a verdict."""
    arms = [*history.open_arms, *(history.experiment.arms.index(stored.arm) for stored in history.verdicts)]
    return max((arm_delta_hat(history, findings, arm) for arm in arms), default=1.0)


def recommended(history: History, findings: Sequence[Evidence]) -> tuple[str, ...]:
    arms = history.experiment.arms
    winners = {stored.arm for stored in history.verdicts if stored.verdict == "better"}
    likely = {
        arms[arm] for arm in history.open_arms if (findings[arm - 1].gain or 0) > findings[arm - 1].margin / 2
    }
    return tuple(arm for arm in arms if arm in winners or arm in likely)


def best_arm(history: History, findings: Sequence[Evidence]) -> str | None:
    """The enabled arm with the verdict `better` and the largest estimated gain."""
    gains = {
        stored.arm: findings[history.experiment.arms.index(stored.arm) - 1].gain or 0.0
        for stored in history.verdicts
        if stored.verdict == "better" and stored.arm not in history.disabled
    }
    return max(gains, key=gains.__getitem__, default=None)
