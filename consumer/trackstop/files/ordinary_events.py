"""Lets DuckDB parse a native log's ordinary lines, and decline the others.

DuckDB's JSON is more forgiving than the decoder's: it takes repeated keys, trailing commas and any type for
any field. So a line must first match a pattern that fixes its keys, their order and each value's spelling.
The patterns are made from lines of the log itself.
"""

import json
import re
from collections.abc import Mapping
from contextlib import suppress

import msgspec

from trackstop.files import ordinary
from trackstop.files.chunks import CSV_SETTINGS, Chunk
from trackstop.files.database import Database, literal
from trackstop.model import limits
from trackstop.model.experiment import Experiment
from trackstop.model.units import Micros

EXPOSURE, CONVERSION, IDENTIFY, OTHER_EXPOSURE, OTHER_CONVERSION = range(5)
"""The kinds of row. That of a declined line is NULL."""

_LINES_LOOKED_AT = 200
_MOST_SHAPES = 24
_MOST_KEYS = 40
_WHOLE_LINES = "columns = {line: 'VARCHAR'}, delim = '\x01', quote = '', escape = ''"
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
_TYPES = {**dict.fromkeys(_VALUES.keys() - {"covariates"}, "VARCHAR"), "epoch": "INTEGER", "value": "DOUBLE"}


class OrdinaryEvents:
    def __init__(self, experiment: Experiment, now: Micros) -> None:
        self._experiment, self._now = experiment, now
        self._shapes: dict[object, str] = {}
        self._keys: set[str] = set()
        self._arms = {name: name for name in experiment.arms}
        self._segments = {name: name for name in experiment.segment_names}

    def query(self, chunk: Chunk, database: Database) -> str | None:
        """A row for each line, with the columns of `count_log`'s batch. None if no line looks ordinary."""
        self._learn(chunk)
        if not self._shapes:
            return None
        lines = f"read_csv({database.saved(*chunk.blocks)}, {_WHOLE_LINES}, {CSV_SETTINGS})"
        types: dict[str, object] = {key: kind for key, kind in _TYPES.items() if key in self._keys}
        fields = {key: f"event.{key}" if key in types else f"NULL::{kind}" for key, kind in _TYPES.items()}
        covariates = ["NULL::DOUBLE"] * len(self._experiment.covariates)
        if covariates and "covariates" in self._keys:
            types["covariates"] = dict.fromkeys(self._experiment.covariates, "DOUBLE")
            covariates = [f"event.covariates[{literal(name)}]" for name in self._experiment.covariates]
        matching = f"CASE WHEN {ordinary.matches('line', '|'.join(self._shapes.values()))} THEN line END"
        parsed = f"SELECT from_json({matching}, {literal(json.dumps(types))}) AS event FROM {lines}"
        return self._judged(parsed, fields, covariates)

    def _judged(self, parsed: str, fields: Mapping[str, str], covariates: list[str]) -> str:
        experiment = self._experiment
        user, anonymous, order, ts = (fields[key] for key in ("user", "anonymous_id", "id", "ts"))
        named, metric, arm, value = (fields[key] for key in ("experiment", "metric", "arm", "value"))
        overridden = [name for name, _ in experiment.overrides]
        checks = [f"coalesce({user}, {anonymous}) IS NOT NULL", ordinary.is_usual_time("ts", self._now)]
        for key in self._keys.intersection(("user", "anonymous_id", "id")):
            checks.append(f"({fields[key]} IS NULL OR {ordinary.is_real_id(fields[key], overridden)})")
        for key in self._keys.intersection(("experiment", "arm", "segment", "metric")):
            checks.append(f"coalesce(strlen({fields[key]}), 0) <= {limits.MAX_NAME_LENGTH}")
        checks += [f"coalesce(abs({number}), 0) <= {limits.MAX_VALUE:e}" for number in (value, *covariates)]
        names = {name: index for index, name in enumerate(event_names(experiment))}
        cell = ordinary.cell(experiment, arm, fields["segment"], self._arms, self._segments)
        is_ours = f"{named} = {literal(experiment.name)}"
        kind = f"""CASE WHEN {" AND ".join(checks)} THEN CASE {fields["type"]}
            WHEN 'exposure' THEN CASE WHEN {is_ours} AND cell IS NOT NULL THEN {EXPOSURE}
                WHEN NOT {is_ours} AND {arm} IS NOT NULL THEN {OTHER_EXPOSURE} END
            WHEN 'conversion' THEN CASE WHEN coalesce({metric}, {named}) IS NULL THEN NULL
                WHEN coalesce({is_ours}, true) AND name IS NOT NULL THEN {CONVERSION}
                ELSE {OTHER_CONVERSION} END
            WHEN 'identify' THEN CASE WHEN {user} <> {anonymous} THEN {IDENTIFY} END END END"""
        read = f"""SELECT event, {cell} AS cell,
            CASE WHEN {ts} IS NULL THEN {self._now} ELSE {ordinary.time(ts)} END AS ts,
            CASE WHEN {metric} IS NULL THEN 0 ELSE {ordinary.look_up(metric, names)} END AS name
            FROM ({parsed})"""
        columns = [
            f"kind, coalesce({user}, {anonymous}) AS user_id",
            f"CASE WHEN {user} <> {anonymous} THEN {anonymous} END AS anonymous_id",
            f"ts, cell, {fields['epoch']} AS epoch, name, coalesce({value}, 0) + 0.0 AS value",
            f"false AS unusable, {order} AS id, {fields['currency']} AS currency",
            f"CASE kind WHEN {OTHER_EXPOSURE} THEN {named} WHEN {OTHER_CONVERSION} THEN {metric} END other",
            *(f"coalesce({x}, 0) + 0.0 AS x{index}" for index, x in enumerate(covariates)),
        ]
        return f"SELECT {', '.join(columns)} FROM (SELECT {kind} AS kind, * FROM ({read}))"

    def _learn(self, chunk: Chunk) -> None:
        step = sum(map(len, chunk.blocks)) // _LINES_LOOKED_AT + 1
        for block in chunk.blocks:
            for start in sorted({block.rfind(b"\n", 0, at) + 1 for at in range(0, len(block), step)}):
                for line in block[start : start + 4_096].split(b"\n", 2)[:2]:
                    with suppress(ValueError, msgspec.DecodeError, RecursionError):
                        self._learn_record(msgspec.json.decode(line))

    def _learn_record(self, record: object) -> None:
        if not isinstance(record, dict) or "type" not in record:
            return
        outline = tuple((key, *value) if isinstance(value, dict) else key for key, value in record.items())
        if outline not in self._shapes and len(self._shapes) < _MOST_SHAPES:
            self._shapes[outline] = _object(record, _VALUES, _ANY_SCALAR)
            self._keys.update(record)
        for key, spellings in (("arm", self._arms), ("segment", self._segments)):
            is_ours = record.get("experiment") == self._experiment.name
            if (
                is_ours
                and isinstance(text := record.get(key), str)
                and len(spellings) < 2 * limits.MAX_SEGMENTS
            ):
                spellings[text] = text


def event_names(experiment: Experiment) -> list[str]:
    """Those of its metrics, the goal's first."""
    return list(dict.fromkeys(metric.name for metric in experiment.all_metrics))


def _object(record: dict[str, object], values: Mapping[str, str], other: str, depth: int = 0) -> str:
    """A pattern for objects with these keys in this order. Raises ValueError if there can be none."""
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
    return rf"\{{ ?{', ?'.join(members)} ?\}}"
