"""SQL for the usual spellings of names, ids, numbers and times.

Each expression gives what Python's reader would give, or declines, and then Python reads that row.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from trackstop.events.placement import place
from trackstop.files.cells import EMPTY, WORDS, Numbers
from trackstop.files.database import literal, literals
from trackstop.model import limits
from trackstop.model.events import Rejected
from trackstop.model.experiment import Experiment
from trackstop.model.units import Micros
from trackstop_allocator.common.placeholders import PLACEHOLDERS

DECLINED_NUMBER = "'nan'::DOUBLE"
WHOLE_TIME = "[1-9][0-9]{9}(?:[0-9]{3}){0,2}"
"""Unix seconds, milliseconds or microseconds."""

_FEW_NAMES = 8
_DAY = r"(?:19[89]\d|2\d\d\d)-\d\d-\d\d"
_CLOCK = r"[T ](?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,6})?"
_OFFSET = r"[+-](?:0\d|1[0-4]):[0-5]\d"


def matches_sql(text: str, pattern: str) -> str:
    return f"regexp_full_match({text}, {literal(pattern)})"


def look_up_sql(text: str, numbers: Mapping[str, int]) -> str:
    """NULL for any other text."""
    known = {name: number for name, number in numbers.items() if name}
    if not known:
        return "NULL::INTEGER"
    if len(known) <= _FEW_NAMES:
        return f"CASE {text} {' '.join(f'WHEN {literal(name)} THEN {n}' for name, n in known.items())} END"
    names = [name for name in known if "\0" not in name]
    position = f"enum_code(try_cast({text} AS ENUM({', '.join(map(literal, names))})))"
    return f"{[known[name] for name in names]}[{position}::INTEGER + 1]"


def cell_sql(
    experiment: Experiment, arm: str, segment: str, arms: Mapping[str, str], segments: Mapping[str, str]
) -> str:
    """arm * segments + segment, or NULL. `arms` and `segments` give the name behind each known spelling."""
    names = experiment.segment_names
    arm_indices, segment_indices = {}, {}
    for text, name in arms.items():
        with suppress(Rejected):
            arm_indices[text] = place(experiment, name, names[0])[0]
    if not experiment.reads_segments:
        return look_up_sql(arm, arm_indices)
    for text, name in {"": "", **segments}.items():
        with suppress(Rejected):
            segment_indices[text] = place(experiment, experiment.arms[0], name)[1]
    absent = segment_indices.get("", "NULL")
    in_segment = f"CASE WHEN {segment} IS NULL THEN {absent} ELSE {look_up_sql(segment, segment_indices)} END"
    return f"({look_up_sql(arm, arm_indices)} * {len(names)} + {in_segment})"


def ends_in_digit_sql(text: str) -> str:
    """One from 1 to 9, as most ids do and no placeholder does."""
    return f"({text}[-1] BETWEEN '1' AND '9')"


def is_real_id_sql(text: str, overridden: Collection[str], *, has_digit: bool = False) -> str:
    """For text with no space or quote at either end. `has_digit` promises one from 1 to 9."""
    bare = {each for each in PLACEHOLDERS if not each.startswith(("'", '"'))}
    bare = {each for each in bare if not has_digit or re.search("[1-9]", each)}
    # A pattern is slow to match, so the length and the last character go first.
    lengths = ", ".join(map(str, sorted({len(each) for each in bare})))
    check = f"""CASE WHEN list_contains([{lengths}], length({text})) AND NOT {ends_in_digit_sql(text)}
        THEN NOT {_is_among(f"lower({text})", bare)} ELSE strlen({text}) <= {limits.MAX_ID_LENGTH} END"""
    return f"({check} AND {text} NOT IN {literals(overridden)})" if overridden else check


def number_sql(text: str, numbers: Numbers) -> str:
    """NULL for an empty cell, or DECLINED_NUMBER."""
    mark = "\\." if numbers.mark == "." else ","
    digits = rf"\d+(?:{mark}\d+)?"
    if not numbers.is_settled:  # Python must see the first number whose mark could part thousands.
        digits = rf"\d+(?:{mark}(?:\d\d?|\d{{4,}}))?|(?:0|\d{{4,}}){mark}\d\d\d"
    plain = matches_sql(text, rf"-?(?:{digits})(?:[eE][+-]?\d\d?)?")
    pointed = text if numbers.mark == "." else f"replace({text}, ',', '.')"
    words = {value: [word for word in WORDS if WORDS[word] == value] for value in (0, 1)}
    return f"""CASE WHEN {text} IN ('0', '0{numbers.mark}0') THEN 0.0::DOUBLE WHEN {text} = '1' THEN 1.0
        WHEN {plain} THEN {pointed}::DOUBLE + 0.0
        WHEN {text} IS NULL OR {_is_among(f"lower({text})", EMPTY)} THEN NULL
        WHEN {_is_among(f"lower({text})", words[0])} THEN 0.0
        WHEN {_is_among(f"lower({text})", words[1])} THEN 1.0 ELSE {DECLINED_NUMBER} END"""


def time_sql(text: str) -> str:
    """Microseconds, or NULL."""
    sign = f"CASE {text}[-6] WHEN '-' THEN -1 ELSE 1 END"
    offset = f"{sign} * ({text}[-5:-4]::BIGINT * 60 + {text}[-2:]::BIGINT) * 60000000"
    return f"""CASE
        WHEN {matches_sql(text, WHOLE_TIME)} THEN {text}::BIGINT
            * CASE strlen({text}) WHEN 10 THEN 1000000 WHEN 13 THEN 1000 ELSE 1 END
        WHEN {matches_sql(text, f"{_DAY}(?:{_CLOCK}Z?)?")} THEN epoch_us(try_cast({text} AS TIMESTAMP))
        WHEN {matches_sql(text, "[1-9][0-9]{9}[.][0-9]{1,9}")} THEN ({text}::DOUBLE * 1000000)::BIGINT
        WHEN {matches_sql(text, _DAY + _CLOCK + _OFFSET)}
            THEN epoch_us(try_cast({text}[:-7] AS TIMESTAMP)) - {offset}
        END"""


def whole_time_sql(number: str) -> str:
    """Microseconds, from a BIGINT that was spelt as a WHOLE_TIME."""
    return (
        f"{number} * CASE WHEN {number} < {10**10} THEN 1000000 WHEN {number} < {10**13} THEN 1000 ELSE 1 END"
    )


def is_usual_time_sql(ts: str, now: Micros) -> str:
    """From 1980, before which a time's unit or spelling may be in doubt."""
    return f"{ts} BETWEEN 315532800000000 AND {now + limits.MAX_AHEAD}"


def _is_among(text: str, choices: Iterable[str]) -> str:
    """DuckDB would turn a long IN into a join, and work it out for every row, even inside a CASE."""
    return matches_sql(text, "|".join(re.sub(r"[^\w ]", r"\\\g<0>", choice) for choice in sorted(choices)))
