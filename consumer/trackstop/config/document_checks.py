"""Checks on a parsed TOML, YAML or JSON document. Every refusal begins with the key at fault."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import NoReturn

from trackstop_allocator.errors import InvalidInputError


def refuse(key: str, problem: str) -> NoReturn:
    raise InvalidInputError(f"{key}: {problem}") from None


def unknown_key(name: object, known: Collection[str]) -> str:
    close = difflib.get_close_matches(str(name).lower(), known, n=1)
    return (
        f"unknown key; did you mean {close[0]}?" if close else f"unknown key; the keys are {', '.join(known)}"
    )


def table_of(
    key: str, value: object, known: Sequence[str], required: Sequence[str] = ()
) -> dict[str, object]:
    """The table's entries that are not null. An empty `key` is the whole file."""
    if not isinstance(value, Mapping):
        refuse(key or "the file", f"must be a table with {' and '.join(required or known)}")
    prefix = f"{key}." if key else ""
    for name in value:
        if name not in known:
            refuse(prefix + repr(str(name)[:50])[1:-1], unknown_key(name, known))
    for name in required:
        if value.get(name) is None:
            refuse(f"{prefix}{name}", "is missing")
    return {name: entry for name, entry in value.items() if entry is not None}
