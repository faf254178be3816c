"""Readers for the values of a parsed settings file. Every refusal begins with the key at fault."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from datetime import date, datetime
from typing import Any, NoReturn, get_args

from trackstop.model import limits
from trackstop.model.experiment import Margin
from trackstop.model.units import Micros, from_datetime, parse_duration
from trackstop_allocator.common.conditions import parse_condition
from trackstop_allocator.errors import InvalidInputError


class BadKeyError(InvalidInputError):
    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}")
        self.key, self.problem = key, problem

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        """So that it can leave a worker process."""
        return type(self), (self.key, self.problem)


def refuse(key: str, problem: str) -> NoReturn:
    raise BadKeyError(key, problem) from None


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


def read_margin(key: str, value: object) -> Margin:
    if isinstance(value, str):
        try:
            size = read_number(key, float(value.strip().removesuffix("%")))
        except ValueError:
            refuse(key, f'must be a number or a percentage such as "2%", not {value!r}')
        relative = value.strip().endswith("%")
    else:
        size, relative = read_number(key, value), False
    if size < 0:
        refuse(key, "cannot be negative")
    return Margin(size=size / 100 if relative else size, relative=relative and size > 0)


def read_delta(key: str, value: object) -> float:
    delta = read_number(key, value)
    if not 0 < delta < 1:
        refuse(key, f"must lie between 0 and 1, not {delta:g}")
    return delta


def read_duration(key: str, value: object) -> Micros:
    try:
        duration = parse_duration(str(value))
    except ValueError as error:
        refuse(key, str(error))
    if duration > limits.MAX_DURATION:
        refuse(key, "may be at most ten years")
    return duration


def read_instant(key: str, value: object) -> Micros:
    try:
        return from_datetime(datetime.fromisoformat(str(value) if isinstance(value, str | date) else ""))
    except ValueError:
        refuse(key, f"must be a time such as 2027-03-01T00:00:00Z, not {value!r}")


def read_count(key: str, value: object, *, least: int = 1) -> int:
    number = read_positive(key, value) if least else read_number(key, value)
    if number < 0:
        refuse(key, "cannot be negative")
    if not number.is_integer():
        refuse(key, f"must be a whole number, not {value!r}")
    return int(number)


def read_positive(key: str, value: object) -> float:
    number = read_number(key, value)
    if number <= 0:
        refuse(key, f"must be above 0, not {value!r}")
    return number


def read_number(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= 1e18:
        refuse(key, f"must be a finite number, not {value!r}")
    return float(value)


def read_flag(key: str, value: object) -> bool:
    if not isinstance(value, bool):
        refuse(key, f"must be true or false, not {value!r}")
    return value


def read_name(key: str, value: object) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        value = str(value)
    if not isinstance(value, str) or not value.strip():
        refuse(key, f"a name must be text that is not empty, not {value!r}; put it in quotes")
    if len(value) > limits.MAX_NAME_LENGTH:
        refuse(key, f"a name may have at most {limits.MAX_NAME_LENGTH} characters")
    if any("\ud800" <= character <= "\udfff" for character in value):
        refuse(key, f"{value!r} is not valid Unicode")
    return value


def distinct(key: str, names: Sequence[str]) -> tuple[str, ...]:
    for index, name in enumerate(names):
        if name in names[:index]:
            refuse(key, f"{name!r} appears twice")
    return tuple(names)


def one_of(literal: object) -> Any:
    def read(key: str, value: object) -> str:
        choice = value.strip().lower() if isinstance(value, str) else None
        if choice is None or choice not in get_args(literal):
            refuse(key, f"must be one of {', '.join(get_args(literal))}, not {value!r}")
        return choice

    return read


def read_condition(key: str, value: object) -> str:
    try:
        condition = parse_condition(value)
    except InvalidInputError as error:
        refuse(key, str(error))
    if condition.flaws:
        refuse(key, f"could never match: {'; '.join(condition.flaws)}")
    return condition.text
