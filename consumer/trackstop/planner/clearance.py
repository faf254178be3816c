"""How near each open test is to its end, so that a simulation can skip looks at which none can end."""

from typing import NamedTuple

from trackstop.inference.boundaries import points
from trackstop.planner.assessment import Assessment
from trackstop.planner.history import History
from trackstop.planner.questions import Question


class Clearance(NamedTuple):
    information: float
    distance: float
    """In the score, to one line. No line's slope is above 1."""


def clearances(history: History, assessment: Assessment) -> list[Clearance | None]:
    """One for each line that could take a live arm out, or settle one of its questions."""
    found: list[Clearance | None] = []
    for arm in history.live_arms:
        for question in assessment.open_questions(history, arm):
            found += _of_question(question)
    if history.experiment.find == "best":
        for rivalry in assessment.rivals.among(history.live_arms):
            information, score = rivalry.point
            lead = max(assessment.rivals.lead_needed - information / 2, 0.0)
            if not history.guardrails_with(history.experiment.arms[rivalry.rival], "open"):
                found.append(None if rivalry.held else Clearance(information, lead + score))
    return found


def _of_question(question: Question | None) -> list[Clearance | None]:
    if question is None or question.held or (lines := question.boundary.lines) is None:
        return [None]
    upper, lower = points(question.gain)
    return [
        upper and Clearance(upper.information, lines.upper(upper.information) - upper.score),
        lower and Clearance(lower.information, lower.score - lines.lower(lower.information)),
    ]
