"""Lets DuckDB parse a native log's ordinary lines, and decline the others. See also `line_patterns`.

This shortcut is frozen. Python reads the log if there is a mapping or a setting that is not listed here,
and any line with a field that is not. So a new feature needs no SQL.
"""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress

import msgspec

from trackstop.events.decoding import native_log
from trackstop.files import ordinary
from trackstop.files.chunks import CSV_SETTINGS, Chunk
from trackstop.files.database import Database, literal
from trackstop.files.line_patterns import LinePatterns
from trackstop.model import limits
from trackstop.model.experiment import Experiment
from trackstop.model.units import Micros

EXPOSURE, CONVERSION, IDENTIFY, OTHER_EXPOSURE, OTHER_CONVERSION = range(5)
"""The kinds of row. That of a declined line is NULL."""

_LINES_LOOKED_AT = 200
_WHOLE_LINES = "columns = {line: 'VARCHAR'}, delim = '\x01', quote = '', escape = ''"
_TEXTS = ("type", "experiment", "segment", "metric", "user", "anonymous_id", "id", "arm", "ts", "currency")
_TYPES = {**dict.fromkeys(_TEXTS, "VARCHAR"), "epoch": "INTEGER", "value": "DOUBLE"}

# The settings that the query obeys, or that have no bearing on how an event is read.
_EXPERIMENT_KEYS = (
    *("name", "arms", "metric", "guardrails", "metrics", "segments", "default_segment", "mode", "overrides"),
    *("method", "threshold", "tracking", "delta", "margin", "power", "find", "min_users", "max_users"),
    *("on_decision", "lateness", "cycle", "deadline", "split", "external", "traffic", "layer", "values"),
    "description",
)
_METRIC_KEYS = (
    *("name", "covariate", "family", "window", "goal", "cap", "variances", "spread", "label", "per"),
    *("tolerance", "may_be_empty", "goal_is_assumed"),
)
_SEGMENT_KEYS = ("name", "share", "importance")


def can_scan(experiment: Experiment) -> bool:
    def uses_only(keys: Collection[str], part: msgspec.Struct) -> bool:
        fields = msgspec.structs.fields(part)
        return all(field.name in keys or getattr(part, field.name) == field.default for field in fields)

    return (
        uses_only(_EXPERIMENT_KEYS, experiment)
        and all(uses_only(_METRIC_KEYS, metric) for metric in experiment.all_metrics)
        and all(uses_only(_SEGMENT_KEYS, segment) for segment in experiment.segments)
    )


class OrdinaryEvents:
    def __init__(self, experiment: Experiment, now: Micros) -> None:
        self._experiment, self._now = experiment, now
        self._unknown_fields = {path[0] for path in native_log().paths()} - {*_TYPES, "covariates"}
        self._patterns = LinePatterns()
        self._arms = {name: name for name in experiment.arms}
        self._segments = {name: name for name in experiment.segment_names}

    def query(self, chunk: Chunk, database: Database) -> str | None:
        """A row for each line, with the columns of `count_log`'s batch. None if no line looks ordinary."""
        self._learn(chunk)
        if not self._patterns:
            return None
        lines = f"read_csv({database.saved(*chunk.blocks)}, {_WHOLE_LINES}, {CSV_SETTINGS})"
        kinds = _TYPES | ({"ts": "BIGINT"} if self._patterns.has_whole_times else {})
        types: dict[str, object] = {key: kind for key, kind in kinds.items() if key in self._patterns.keys}
        fields = {key: f"event.{key}" if key in types else f"NULL::{kind}" for key, kind in kinds.items()}
        covariates = ["NULL::DOUBLE"] * len(self._experiment.covariates)
        if covariates and "covariates" in self._patterns.keys:
            types["covariates"] = dict.fromkeys(self._experiment.covariates, "DOUBLE")
            covariates = [f"event.covariates[{literal(name)}]" for name in self._experiment.covariates]
        matching = self._patterns.ordinary_or_null("line")
        parsed = f"SELECT from_json({matching}, {literal(json.dumps(types))}) AS event FROM {lines}"
        return self._judged(parsed, fields, covariates)

    def _judged(self, parsed: str, fields: Mapping[str, str], covariates: list[str]) -> str:
        experiment = self._experiment
        user, anonymous, order, ts = (fields[key] for key in ("user", "anonymous_id", "id", "ts"))
        named, metric, arm, value = (fields[key] for key in ("experiment", "metric", "arm", "value"))
        overridden = experiment.overridden
        checks = [f"coalesce({user}, {anonymous}) IS NOT NULL", ordinary.is_usual_time_sql("ts", self._now)]
        for key in self._patterns.keys.intersection(("user", "anonymous_id", "id")):
            checks.append(f"({fields[key]} IS NULL OR {ordinary.is_real_id_sql(fields[key], overridden)})")
        for key in self._patterns.keys.intersection(("experiment", "arm", "segment", "metric")):
            checks.append(f"coalesce(strlen({fields[key]}), 0) <= {limits.MAX_NAME_LENGTH}")
        checks += [f"coalesce(abs({number}), 0) <= {limits.MAX_VALUE:e}" for number in (value, *covariates)]
        names = {name: index for index, name in enumerate(experiment.sources)}
        cell = ordinary.cell_sql(experiment, arm, fields["segment"], self._arms, self._segments)
        is_ours = f"{named} = {literal(experiment.name)}"
        kind = f"""CASE WHEN {" AND ".join(checks)} THEN CASE {fields["type"]}
            WHEN 'exposure' THEN CASE WHEN {is_ours} AND cell IS NOT NULL THEN {EXPOSURE}
                WHEN NOT {is_ours} AND {arm} IS NOT NULL THEN {OTHER_EXPOSURE} END
            WHEN 'conversion' THEN CASE WHEN coalesce({metric}, {named}) IS NULL THEN NULL
                WHEN coalesce({is_ours}, true) AND name IS NOT NULL THEN {CONVERSION}
                ELSE {OTHER_CONVERSION} END
            WHEN 'identify' THEN CASE WHEN {user} <> {anonymous} THEN {IDENTIFY} END END END"""
        time = ordinary.whole_time_sql(ts) if self._patterns.has_whole_times else ordinary.time_sql(ts)
        read = f"""SELECT event, {cell} AS cell,
            CASE WHEN {ts} IS NULL THEN {self._now} ELSE {time} END AS ts,
            CASE WHEN {metric} IS NULL THEN 0 ELSE {ordinary.look_up_sql(metric, names)} END AS name
            FROM ({parsed})"""
        columns = [
            f"kind, coalesce({user}, {anonymous}) AS user_id",
            f"CASE WHEN {user} <> {anonymous} THEN {anonymous} END AS anonymous_id",
            f"ts, cell, {fields['epoch']} AS epoch, name, coalesce({value}, 0) + 0.0 AS value",
            f"false AS unusable, {order} AS id, {fields['currency']} AS currency",
            f"CASE kind WHEN {OTHER_EXPOSURE} THEN {named} WHEN {OTHER_CONVERSION} THEN {metric} END other",
            *(f"{x} AS x{index}" for index, x in enumerate(covariates)),
        ]
        return f"SELECT {', '.join(columns)} FROM (SELECT {kind} AS kind, * FROM ({read}))"

    def _learn(self, chunk: Chunk) -> None:
        step = sum(map(len, chunk.blocks)) // _LINES_LOOKED_AT + 1
        for block in chunk.blocks:
            for start in sorted({block.rfind(b"\n", 0, at) + 1 for at in range(0, len(block), step)}):
                for line in block[start : start + 4_096].split(b"\n", 2)[:2]:
                    with suppress(ValueError, msgspec.DecodeError, RecursionError):
                        self._learn_line(line)

    def _learn_line(self, line: bytes) -> None:
        record = msgspec.json.decode(line)
        if not isinstance(record, dict) or "type" not in record or self._unknown_fields & record.keys():
            return
        self._patterns.learn(line, record)
        for key, spellings in (("arm", self._arms), ("segment", self._segments)):
            is_ours = record.get("experiment") == self._experiment.name
            if (
                is_ours
                and isinstance(text := record.get(key), str)
                and len(spellings) < 2 * limits.MAX_SEGMENTS
            ):
                spellings[text] = text
