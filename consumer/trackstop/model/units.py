"""Time. Every instant and duration is a whole number of microseconds; instants count from 1970, UTC."""

import re

from trackstop_allocator.common.fields import SECOND as SECOND
from trackstop_allocator.common.fields import Micros as Micros
from trackstop_allocator.common.fields import from_datetime as from_datetime
from trackstop_allocator.common.fields import to_iso as to_iso

MILLISECOND: Micros = 1_000
MINUTE: Micros = 60 * SECOND
HOUR: Micros = 60 * MINUTE
DAY: Micros = 24 * HOUR

_UNITS = {"w": 7 * DAY, "d": DAY, "h": HOUR, "ms": MILLISECOND, "m": MINUTE, "s": SECOND}
_PART = re.compile(r"(\d{1,12}(?:\.\d{1,9})?)\s*(ms|[wdhms])\s*")


def parse_duration(text: str) -> Micros:
    """Read "90s", "1.5h" or "1h30m". Raises ValueError for anything else."""
    cleaned = text.strip().lower()
    if cleaned == "0":
        return 0
    if not cleaned or _PART.sub("", cleaned):
        raise ValueError(f'{text!r} is not a duration such as "30s", "10m", "1h" or "7d"')
    return round(sum(float(number) * _UNITS[unit] for number, unit in _PART.findall(cleaned)))


def format_duration(duration: Micros) -> str:
    """As `parse_duration` reads it, in the largest unit up to a day that gives a whole number."""
    unit = next((unit for unit in ("d", "h", "m", "s") if duration % _UNITS[unit] == 0), "ms")
    return f"{duration / _UNITS[unit]:.15g}{unit}" if duration else "0"
