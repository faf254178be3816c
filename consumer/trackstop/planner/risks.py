"""δ̂ of each arm and of the experiment, from the stored verdicts and the present evidence together."""

import math
from typing import NamedTuple

from trackstop.model.report import Verdict
from trackstop.planner.assessment import Assessment
from trackstop.planner.history import History


class _Risks(NamedTuple):
    """The δ̂ at which an arm could ship, and at which it would be out."""

    ship: float
    out: float


def arm_delta_hat(history: History, assessment: Assessment, arm: int) -> float:
    """Of the arm's verdict."""
    experiment = history.experiment
    evidence, stored = assessment.goal.evidence[arm - 1], history.stored_verdict(experiment.arms[arm])
    if stored is None:
        risk = 1.0 if experiment.arms[arm] in history.disabled else math.exp(evidence.log_risk)
        # After the decision no arm becomes a winner, however its last users turn out.
        return max(risk, math.nextafter(experiment.delta, 1)) if history.decided else risk
    # The paper's δ̂ follows the counts, and does so here for as long as they bear the decision out.
    present = math.exp(evidence.log_risk_of(stored.verdict))
    if experiment.method == "glr" and present <= experiment.delta:
        return present
    return math.exp(stored.log_delta_hat)


def delta_hat(history: History, assessment: Assessment) -> float:
    """The smallest δ at which the evidence would settle the decision. At most `delta` exactly if it has."""
    experiment = history.experiment
    arms = [
        arm
        for arm, name in enumerate(experiment.arms)
        if arm and (name not in history.disabled or history.stored_verdict(name))
    ]
    beaten = _risks_of_being_beaten(history, assessment)
    risks = [_risks(history, assessment, arm, beaten.get(arm, 1.0)) for arm in arms]
    outs = sorted((risk.out for risk in risks), reverse=True) or [1.0]
    if experiment.find == "all":
        risk = max(map(min, risks), default=1.0)
    elif experiment.find == "any":
        risk = min([outs[0], *(risk.ship for risk in risks)])
    else:
        # An arm must be able to ship, and the hardest of the others must be out.
        hardest, second = [*outs, 0.0][:2]
        risk = min([hardest, *(max(risk.ship, second if risk.out == hardest else hardest) for risk in risks)])
    delta = experiment.delta
    return min(risk, delta) if history.decided else max(risk, math.nextafter(delta, 1))


def _risks(history: History, assessment: Assessment, arm: int, beaten: float) -> _Risks:
    name, evidence = history.experiment.arms[arm], assessment.goal.evidence[arm - 1]
    if (verdict := history.stored_verdict(name)) is None:
        # An arm that the decision left open can never ship.
        ship = 1.0 if history.decided else math.exp(evidence.log_risk_of("better"))
        out = math.exp(evidence.log_risk_of("no_gain"))
    else:
        own = arm_delta_hat(history, assessment, arm)
        ship = own if verdict.verdict == "better" else 1.0
        out = own if verdict.verdict != "better" or name in history.disabled else 1.0
    for metric in history.experiment.guardrails:
        risks: dict[Verdict, float] = {}
        if stored := history.stored_guardrail(name, metric.label):
            risks["better" if stored.status == "passed" else "no_gain"] = stored.log_delta_hat
        elif question := assessment.guardrails(arm)[metric.label]:
            risks = question.log_risks
        failing = min(risks.get("no_gain", 0), risks.get("worse", 0))
        ship, out = max(ship, math.exp(risks.get("better", 0))), min(out, math.exp(failing))
    return _Risks(ship, min(out, beaten))


def _risks_of_being_beaten(history: History, assessment: Assessment) -> dict[int, float]:
    risks: dict[int, float] = {}
    if history.experiment.find == "best" and not assessment.population.waits_for:
        for rivalry in assessment.rivals.among(history.live_arms):
            if not history.guardrails_with(history.experiment.arms[rivalry.rival], "open"):
                risks[rivalry.arm] = min(risks.get(rivalry.arm, 1.0), math.exp(rivalry.log_risk))
    return risks
