"""The audit trail as the API and `audit --json` give it, apart from the form in which it is stored."""

from msgspec import Struct

from trackstop.model.units import to_iso
from trackstop.planner.history import Action, Change, History

MAX_REASON_LENGTH = 1_000


class AuditLine(Struct, frozen=True):
    at: str
    action: Action
    by: str
    reason: str
    serve: str | None = None
    traffic: float | None = None
    """The arm that the change served, and to what part of the audience."""


class AuditTrail(Struct, frozen=True):
    experiment: str
    changes: tuple[AuditLine, ...]


def audit_trail(history: History) -> AuditTrail:
    lines = (
        AuditLine(to_iso(item.at), item.action, item.by, item.reason, item.serve, item.traffic)
        for item in history.trail
    )
    return AuditTrail(history.experiment.name, tuple(lines))


def what(change: AuditLine | Change) -> str:
    if change.serve is None:
        return change.action
    return f"{change.action}: {who_gets(change.serve, change.traffic or 1)}"


def who_gets(arm: str, part: float) -> str:
    return f"everyone gets {arm}" if part == 1 else f"{100 * part:.10g}% get {arm}, and the rest the control"
