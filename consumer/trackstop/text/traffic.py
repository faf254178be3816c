"""How users are divided among arms and segments."""

from trackstop.model.report import Report
from trackstop.planner.history import History
from trackstop.planner.pauses import enrolled_part
from trackstop.text.figures import percent, quoted


def split_in_force(history: History) -> tuple[tuple[float, ...], ...] | None:
    """[arm][segment], or None while no new user is taken in."""
    return history.epochs[-1].probabilities if history.epochs[-1].enrols else None


def enrolment(history: History) -> str | None:
    """How far a ramp or a layer limits who is taken in. None if neither does, or nobody is taken in."""
    part, layer = enrolled_part(history.experiment), history.experiment.layer
    if part >= 1 or not history.epochs[-1].enrols:
        return None
    return f"{percent(part)} of new users" + (f", in the layer {quoted(layer.name)}" if layer else "")


def segment_shares(report: Report) -> dict[str, float]:
    """Each segment's share of the users so far; even while there are none."""
    users = dict.fromkeys((cell.segment for cell in report.cells), 0)
    for cell in report.cells:
        users[cell.segment] += cell.users
    total = sum(users.values())
    return {segment: count / total if total else 1 / len(users) for segment, count in users.items()}
