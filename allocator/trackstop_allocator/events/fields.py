"""What each field of a native event may hold. A field that cannot be used raises InvalidInputError.

These are the consumer's rules, which this package cannot import. A test holds the two against each other.
"""

import re
import reprlib
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from numbers import Real

import msgspec

from trackstop_allocator.errors import InvalidInputError

MAX_NAME_LENGTH = 200
MAX_EPOCH = 100_000
MAX_VALUE = 1e12
MAX_SECONDS_AHEAD = 3_600

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_COMPACT_DATE = re.compile(r"20\d{6}")
_LOOSE_TIME = re.compile(
    r"(?P<day>\d{4}-?\d\d-?\d\d)"
    r"([T ](?P<clock>\d\d(:?\d\d(:?\d\d([.,]\d+)?)?)?) ?(Z|UTC|GMT|(?P<offset>[+-]\d\d(:?\d\d)?))?)?",
    re.ASCII,
)


def read_text(field: str, value: object, limit: int) -> str:
    """Text, or a whole number as its digits."""
    if isinstance(value, Decimal) and _is_whole(value):
        value = str(int(value))
    if not isinstance(value, str):
        raise _wrong(field, "text or a whole number", value)
    if len(value) > limit:
        raise InvalidInputError(f"{field} is longer than {limit:,} characters")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise InvalidInputError(f"{field} is not valid UTF-8") from None
    return value


def read_name(field: str, value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else read_text(field, value, MAX_NAME_LENGTH)


def check_epoch(value: object) -> None:
    number = _as_number(value)
    if number is None or not _is_whole(number) or not 0 <= number <= MAX_EPOCH:
        raise _wrong("epoch", f"a whole number from 0 to {MAX_EPOCH:,}", value)


def check_value(value: object) -> None:
    number = _as_number(value)
    if number is None or not abs(float(number)) <= MAX_VALUE:
        raise _wrong("value", f"a number within ±{MAX_VALUE:g}", value)


def usable_covariates(given: object) -> dict[str, float]:
    """Those that are numbers or booleans. An exposure counts without the others, so they are no error."""
    usable = {}
    for name, value in given.items() if isinstance(given, Mapping) else ():
        number = int(value) if isinstance(value, bool) else _as_number(value)
        if isinstance(name, str) and number is not None and abs(float(number)) <= MAX_VALUE:
            with suppress(InvalidInputError):
                usable[read_name("a covariate", str(name))] = float(number)
    return usable


def check_time(value: object, now: float) -> None:
    """`now` is in Unix seconds."""
    is_compact_date = isinstance(value, str) and _COMPACT_DATE.fullmatch(value)
    number = None if is_compact_date else _as_number(value)
    seconds = None
    if number is not None:
        seconds = unix_seconds(float(number))
    elif isinstance(value, str):
        seconds = _iso_seconds(value)
    if seconds is None or seconds < 0:
        raise _wrong("ts", "an ISO 8601 or Unix time since 1970", value)
    if seconds > now + MAX_SECONDS_AHEAD:
        raise InvalidInputError(f"ts is over an hour ahead of the clock: {_shown(value)}")


def unix_seconds(number: float) -> float:
    """A Unix time's size tells its unit: 10¹¹ is the year 5138 in seconds, and 1973 in milliseconds."""
    if number < 1e11:
        return number
    return number / (1e3 if number < 1e14 else 1e6 if number < 1e17 else 1e9)


def seconds_of(moment: datetime) -> float:
    """A time with no zone is UTC."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _iso_seconds(text: str) -> float | None:
    with suppress(ValueError, msgspec.ValidationError):
        return seconds_of(msgspec.convert(text, datetime))
    if found := _LOOSE_TIME.fullmatch(text.strip().upper()):
        with suppress(ValueError):
            spelled = f"{found['day']}T{found['clock'] or '00'}{found['offset'] or ''}"
            return seconds_of(datetime.fromisoformat(spelled))
    return None


def _as_number(value: object) -> Decimal | None:
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        value = Decimal(value.strip())
    elif isinstance(value, Real) and not isinstance(value, bool):
        value = Decimal(value if isinstance(value, int) else float(value))
    return value if isinstance(value, Decimal) and value.is_finite() else None


def _is_whole(number: Decimal) -> bool:
    """A number with a huge exponent is not spelled out to find out."""
    return number.is_finite() and number.adjusted() <= 1_024 and number == number.to_integral_value()


def _wrong(field: str, expected: str, value: object) -> InvalidInputError:
    return InvalidInputError(f"{field} must be {expected}, not {_shown(value)}")


def _shown(value: object) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    return f"{value:.20g}" if isinstance(value, Decimal) else reprlib.repr(value)
