"""How users are divided among arms and segments."""

from trackstop.model.report import Report
from trackstop.planner.history import History


def split_in_force(history: History) -> tuple[tuple[float, ...], ...] | None:
    """[arm][segment], or None while no new user is taken in."""
    return history.epochs[-1].probabilities if history.epochs[-1].enrols else None


def segment_shares(report: Report) -> dict[str, float]:
    """Each segment's share of the users so far; even while there are none."""
    users = dict.fromkeys((cell.segment for cell in report.cells), 0)
    for cell in report.cells:
        users[cell.segment] += cell.users
    total = sum(users.values())
    return {segment: count / total if total else 1 / len(users) for segment, count in users.items()}
