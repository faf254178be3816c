"""Phrases that the warnings and the decision's sentence share."""

from collections.abc import Iterator, Sequence

from trackstop.model.report import WarningKind

Warnings = Iterator[tuple[WarningKind, str]]

NAMES_SHOWN = 10


def quoted(names: Sequence[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return f"{', '.join(map(repr, names[:NAMES_SHOWN]))}{more}"


def listed(noun: str, names: Sequence[str]) -> str:
    """Such as "arms 'a', 'b'"."""
    return f"{noun}{'s' * (len(names) > 1)} {quoted(names)}"


def users(count: int) -> str:
    return f"{count:,} user{'s' * (count != 1)}"
