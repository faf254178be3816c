"""Turns findings into verdicts that last, and reads risks and the recommendation from the two together."""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from trackstop.model.report import Verdict
from trackstop.model.units import Micros
from trackstop.planner.history import PLANNER, Change, Ledger, Ruling
from trackstop.planner.methods.evidence import Estimate, Finding, Reading

Interval = tuple[float, float] | None

_STRONGEST_FIRST: tuple[Verdict, ...] = ("better", "worse", "no_gain")


def multiplicities(ledger: Ledger) -> list[float]:
    """[K]: what δ is divided by for each arm. It is K, unless an arm was added after a verdict.

    An arm with a verdict has spent its part of δ. The others share what is left.
    """
    arms = ledger.experiment.arms[1:]
    spent = {ruling.arm: ruling.multiplicity for ruling in ledger.rulings}
    if all(multiplicity == len(arms) for multiplicity in spent.values()):
        return [len(arms)] * len(arms)
    left = 1 - sum(1 / multiplicity for multiplicity in spent.values())
    return [spent.get(arm) or (len(arms) - len(spent)) / left for arm in arms]


def rule(ledger: Ledger, reading: Reading, now: Micros) -> Ledger:
    """Store new verdicts and bring the old ones up to date. Returns the same ledger if there is no news."""
    experiment, level = ledger.experiment, math.log(ledger.experiment.delta)
    findings, open_arms = reading.findings, ledger.open_arms
    ripe = [arm for arm in open_arms if findings[arm - 1].log_risk <= level]
    if experiment.method == "glr" and ripe != open_arms:
        ripe = []
    rulings = [_revise(ledger, old, reading) for old in ledger.rulings]
    for arm in ripe:
        risks = findings[arm - 1].log_risks
        verdict = next(verdict for verdict in _STRONGEST_FIRST if risks.get(verdict, 0) <= level)
        ruling = Ruling(
            arm=experiment.arms[arm],
            verdict=verdict,
            at=now,
            log_delta_hat=_risk_of(verdict, findings[arm - 1]),
            multiplicity=multiplicities(ledger)[arm - 1],
        )
        rulings.append(_with_intervals(ruling, reading.estimate(arm)))
    if tuple(rulings) == ledger.rulings:
        return ledger
    known = {(ruling.arm, ruling.verdict) for ruling in ledger.rulings}
    news = [
        Change(at=now, by=PLANNER, action="verdict", reason=f"{ruling.arm}: {ruling.verdict}")
        for ruling in rulings
        if (ruling.arm, ruling.verdict) not in known
    ]
    return replace(ledger, rulings=tuple(rulings), changes=(*ledger.changes, *news))


def _revise(ledger: Ledger, ruling: Ruling, reading: Reading) -> Ruling:
    # The known users of a disabled arm get the control, so its counts no longer measure it.
    if ledger.experiment.method == "glr" or ruling.arm in ledger.disabled:
        return ruling
    arm = ledger.experiment.arms.index(ruling.arm)
    finding = reading.findings[arm - 1]
    if ruling.verdict == "no_gain" and finding.log_risks.get("worse", 0) <= math.log(ledger.experiment.delta):
        ruling = _with_intervals(replace(ruling, verdict="worse"), reading.estimate(arm))
    risk = _risk_of(ruling.verdict, finding)
    return replace(ruling, log_delta_hat=risk) if risk < ruling.log_delta_hat else ruling


def _with_intervals(ruling: Ruling, estimate: Estimate) -> Ruling:
    return replace(ruling, interval=estimate.interval, relative_interval=estimate.relative_interval)


def _risk_of(verdict: Verdict, finding: Finding) -> float:
    """ln of the risk in recommending the arm, or in leaving it out. Contrary evidence never lowers it."""
    if verdict == "better":
        return finding.log_risks.get("better", 0.0)
    return min(finding.log_risks.get("worse", 0.0), finding.log_risks.get("no_gain", 0.0))


def intervals(ledger: Ledger, reading: Reading, arm: int, estimate: Estimate) -> tuple[Interval, Interval]:
    """An arm's interval and relative interval, which go on agreeing with its verdict while its lift does.

    Users who mature after a verdict can pull the present interval back over the line. A confidence sequence
    holds at all times at once, so it may then be cut by the interval that gave the verdict.
    """
    ruling = ledger.ruling_of(ledger.experiment.arms[arm])
    level = math.log(ledger.experiment.delta)
    if ruling is None or reading.findings[arm - 1].log_risks.get(ruling.verdict, 0) <= level:
        return estimate.interval, estimate.relative_interval
    return (
        _cut(estimate.interval, ruling.interval, estimate.lift),
        _cut(estimate.relative_interval, ruling.relative_interval, estimate.relative_lift),
    )


def _cut(present: Interval, earlier: Interval, lift: float | None) -> Interval:
    if present is None or earlier is None or lift is None or not earlier[0] <= lift <= earlier[1]:
        return present
    return max(present[0], earlier[0]), min(present[1], earlier[1])


def arm_delta_hat(ledger: Ledger, findings: Sequence[Finding], arm: int) -> float:
    finding, ruling = findings[arm - 1], ledger.ruling_of(ledger.experiment.arms[arm])
    if ruling is None:
        return math.exp(finding.log_risk)
    # The paper's δ̂ follows the counts, and does so here for as long as they bear the decision out.
    present = math.exp(_risk_of(ruling.verdict, finding))
    if ledger.experiment.method == "glr" and present <= ledger.experiment.delta:
        return present
    return math.exp(ruling.log_delta_hat)


def delta_hat(ledger: Ledger, findings: Sequence[Finding]) -> float:
    """The risk of the recommendation: the largest δ̂ of the arms that are open or have a verdict."""
    arms = [*ledger.open_arms, *(ledger.experiment.arms.index(ruling.arm) for ruling in ledger.rulings)]
    return max((arm_delta_hat(ledger, findings, arm) for arm in arms), default=1.0)


def recommended(ledger: Ledger, findings: Sequence[Finding]) -> tuple[str, ...]:
    arms = ledger.experiment.arms
    winners = {ruling.arm for ruling in ledger.rulings if ruling.verdict == "better"}
    likely = {
        arms[arm] for arm in ledger.open_arms if (findings[arm - 1].gain or 0) > findings[arm - 1].margin / 2
    }
    return tuple(arm for arm in arms if arm in winners or arm in likely)


def best_arm(ledger: Ledger, findings: Sequence[Finding]) -> str | None:
    """The enabled arm with the verdict `better` and the largest estimated gain."""
    gains = {
        ruling.arm: findings[ledger.experiment.arms.index(ruling.arm) - 1].gain or 0.0
        for ruling in ledger.rulings
        if ruling.verdict == "better" and ruling.arm not in ledger.disabled
    }
    return max(gains, key=gains.__getitem__, default=None)
