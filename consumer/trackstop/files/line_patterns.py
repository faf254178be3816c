"""Patterns for a native log's ordinary lines, made from lines of the log itself.

DuckDB's JSON is more forgiving than the decoder's: it takes repeated keys, trailing commas and any type for
any field. So a line must first match a pattern that fixes its keys, their order and each value's spelling.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice

from trackstop.files import ordinary
from trackstop.files.database import literal

Record = dict[str, object]

_MOST_SHAPES = 24
_MOST_OPENINGS = 8
_MOST_KEYS = 40
_KEY = re.compile(r"[\w$. -]{1,100}", re.ASCII)
_PLAIN = r'[^"\\\x00-\x1f]'
_BELOW_SURROGATES = r"(?:00[2-9a-fA-F]|0[1-9a-fA-F][[:xdigit:]]|[1-9a-cA-C][[:xdigit:]]{2})[[:xdigit:]]"
_CHARACTER = rf'(?:{_PLAIN}|\\["\\/nrt]|\\u{_BELOW_SURROGATES})'
_EDGE = r"[!#-&(-\[\]-~]"
_WHOLE = r"(?:0|[1-9]\d{0,17})"
_NUMBER = r"-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:[eE][+-]?\d\d?)?"
_NAME = f'"{_CHARACTER}+"'
_ID = f'"{_EDGE}(?:{_PLAIN}*{_EDGE})?"|{_WHOLE}'
_ANY_SCALAR = f'"{_CHARACTER}*"|{_NUMBER}|{_WHOLE}|true|false'
_VALUES = {
    "type": '"(?:exposure|conversion|identify)"',
    **dict.fromkeys(("experiment", "segment", "metric"), _NAME),
    **dict.fromkeys(("user", "anonymous_id", "id"), _ID),
    "arm": f"{_NAME}|{_WHOLE}",
    "ts": rf'"[0-9TZ :.+-]+"|{_WHOLE}(?:\.\d{{1,9}})?',
    "epoch": r"0|[1-9]\d{0,4}",
    "value": _NUMBER,
    "currency": '"[A-Z]{3}"',
    "covariates": "null",
}
_NAMING = re.compile(rb'"(type|experiment|metric)" ?: ?"[\w -]+", ?')
_OPENING = re.compile(rb"\{ ?(?:%b)+" % _NAMING.pattern)


class LinePatterns:
    def __init__(self) -> None:
        self.keys: set[str] = set()
        self.has_whole_times = True
        """Every time seen is a WHOLE_TIME. Then no other matches, and `ts` can be read as a number."""
        self._shapes: dict[object, Record] = {}
        self._openings: dict[tuple[str, object], Record] = {}
        """The rest of a record, by the text that its line begins with and by its shape."""

    def __bool__(self) -> bool:
        return bool(self._shapes)

    def learn(self, line: bytes, record: Record) -> None:
        """`record` is the line, decoded."""
        if (ts := record.get("ts")) is not None:
            self.has_whole_times &= type(ts) is int and bool(re.fullmatch(ordinary.WHOLE_TIME, str(ts)))
        outline = tuple((key, *value) if isinstance(value, dict) else key for key, value in record.items())
        if outline not in self._shapes and len(self._shapes) < _MOST_SHAPES:
            with suppress(ValueError):
                _object(record, _VALUES, _ANY_SCALAR)
                self._shapes[outline] = record
                self.keys.update(record)
        if (
            outline in self._shapes
            and len(self._openings) < _MOST_OPENINGS
            and (opening := _OPENING.match(line))
        ):
            keys = [key.decode() for key in _NAMING.findall(opening[0])]
            if keys == list(record)[: len(keys)] and len(keys) < len(record):
                rest = dict(islice(self._shapes[outline].items(), len(keys), None))
                self._openings[opening[0].decode(), outline] = rest

    def ordinary_or_null(self, line: str) -> str:
        """SQL. Most lines open with one of a few texts, which are quicker to compare than to match."""
        values = _VALUES | ({"ts": ordinary.WHOLE_TIME} if self.has_whole_times else {})
        rests: dict[str, list[str]] = {}
        for (opening, _), rest in self._openings.items():
            rests.setdefault(opening, []).append(_members(rest, values, _ANY_SCALAR))
        tests = [
            f"starts_with({line}, {literal(opening)}) AND "
            + ordinary.matches_sql(line, f"^\\{opening}(?:{'|'.join(patterns)})")
            for opening, patterns in rests.items()
        ]
        shapes = (_object(record, values, _ANY_SCALAR) for record in self._shapes.values())
        tests.append(ordinary.matches_sql(line, "|".join(shapes)))
        return f"CASE {' '.join(f'WHEN {test} THEN {line}' for test in tests)} END"


def _object(record: Record, values: Mapping[str, str], other: str, depth: int = 0) -> str:
    return rf"\{{ ?{_members(record, values, other, depth)}"


def _members(record: Record, values: Mapping[str, str], other: str, depth: int = 0) -> str:
    """A pattern for these keys in this order, to the object's end. Raises ValueError if there can be none."""
    if depth > 3 or len(record) > _MOST_KEYS:
        raise ValueError
    members = []
    for key, value in record.items():
        if not _KEY.fullmatch(key) or isinstance(value, list):
            raise ValueError
        if isinstance(value, dict) and key == "covariates" and not depth:
            pattern = _object(value, {}, _NUMBER, depth=3)
        elif isinstance(value, dict) and key not in values:
            pattern = _object(value, {}, other, depth + 1)
        else:
            pattern = values.get(key, other)
        escaped = key.replace(".", r"\.").replace("$", r"\$")
        members.append(f'"{escaped}" ?: ?(?:{pattern}|null)')
    return rf"{', ?'.join(members)} ?\}}"
