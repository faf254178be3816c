"""The audit trail as the API and `audit --json` give it, apart from the form in which it is stored."""

from msgspec import Struct

from trackstop.model.units import to_iso
from trackstop.planner.history import Action, History

MAX_REASON_LENGTH = 1_000


class AuditLine(Struct, frozen=True):
    at: str
    action: Action
    by: str
    reason: str


class AuditTrail(Struct, frozen=True):
    experiment: str
    changes: tuple[AuditLine, ...]


def audit_trail(history: History) -> AuditTrail:
    lines = (AuditLine(to_iso(item.at), item.action, item.by, item.reason) for item in history.changes)
    return AuditTrail(history.experiment.name, tuple(lines))
