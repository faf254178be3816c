"""What `apply` would do with an experiment file."""

from typing import Literal

from msgspec import Struct


class Preview(Struct, frozen=True, kw_only=True):
    """The answer of a dry run."""

    experiment: str
    action: Literal["create", "edit", "none"]
    changes: tuple[str, ...] = ()
    """One phrase for each key that differs, with its old and new value."""
    summary: str = ""
    """What the audit trail would say of an edit."""
    allowed: bool = True
    reason: str = ""
    """Why it is not allowed."""
    notes: tuple[str, ...] = ()
    """What the operator should know or do next."""
