"""Validates the content of an experiment file, once. Every message names the key at fault."""

import math
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Any, get_args

from trackstop.config.document_checks import refuse, table_of
from trackstop.model import limits
from trackstop.model.experiment import (
    Experiment,
    FamilyName,
    Goal,
    Margin,
    MethodName,
    Metric,
    Mode,
    OnDecision,
    Segment,
    Threshold,
    Tracking,
)
from trackstop.model.units import SECOND, Micros, from_datetime, parse_duration

_SHARE_TOLERANCE = 0.011  # Three shares written as 0.33 are meant to sum to 1.


def parse_experiment(document: object) -> Experiment:
    """Turn parsed TOML, YAML or JSON into an experiment. Raises InvalidInputError."""
    given = table_of("", document, Experiment.__struct_fields__, required=("name", "arms", "metric"))
    arms = _arms(given["arms"])
    segments = _segments(given.get("segments", {}))
    readers: dict[str, Any] = {
        "name": _name,
        "arms": lambda *_: arms,
        "segments": lambda *_: segments,
        "metric": lambda _, value: _metric(value, len(arms), len(segments) or 1),
        "mode": _one_of(Mode),
        "method": _one_of(MethodName),
        "threshold": _one_of(Threshold),
        "tracking": _one_of(Tracking),
        "on_decision": _one_of(OnDecision),
        "delta": _delta,
        "margin": _margin,
        "lateness": _duration,
        "cycle": _duration,
        "max_users": _count,
        "deadline": _instant,
        "default_segment": _name,
        "split": lambda _, value: _split(value, len(arms)),
        "external": _flag,
    }
    experiment = Experiment(**{key: readers[key](key, value) for key, value in given.items()})
    _check_together(experiment)
    return experiment


def _check_together(experiment: Experiment) -> None:
    segments = experiment.segments
    if len(experiment.arms) * len(segments) > limits.MAX_CELLS:
        refuse("segments", f"arms times segments may be at most {limits.MAX_CELLS}")
    if experiment.default_segment not in (None, *(segment.name for segment in segments)):
        refuse("default_segment", f"{experiment.default_segment!r} is not one of the segments")
    if experiment.cycle is not None and experiment.cycle < SECOND:
        refuse("cycle", "must be at least one second")
    if experiment.method == "glr" and experiment.margin.size:
        refuse("margin", 'needs method = "epoch": the paper\'s rule has no margin')
    if experiment.mode == "active" and experiment.external:
        refuse("mode", '"active" picks segments, which an external experiment cannot')
    if experiment.mode == "active" and segments and segments[0].share is segments[0].importance is None:
        refuse("segments", 'mode "active" picks segments itself, so each needs an importance or a share')
    if experiment.mode == "oblivious" and segments and segments[0].importance is not None:
        for segment in segments:
            if segment.share is None or abs(segment.share - (segment.importance or 0)) > _SHARE_TOLERANCE:
                refuse(f"segments.{segment.name}.importance", 'must equal the share in mode "oblivious"')


def _metric(value: object, arms: int, segments: int) -> Metric:
    given = table_of("metric", value, Metric.__struct_fields__, required=("name",))
    readers: dict[str, Any] = {
        "name": _name,
        "family": _one_of(FamilyName),
        "goal": _one_of(Goal),
        "window": _duration,
        "cap": _positive,
        "spread": _positive,
        "variances": lambda key, value: _variances(key, value, arms, segments),
    }
    metric = Metric(**{key: readers[key](f"metric.{key}", value) for key, value in given.items()})
    for key in ("variances", "spread"):
        if key in given and metric.family != "gaussian":
            refuse(f"metric.{key}", 'is only for family = "gaussian"')
    if metric.family == "bernoulli" and metric.cap is not None and metric.cap < 1:
        refuse("metric.cap", "must be at least 1 for an outcome of 0 or 1")
    return metric


def _variances(key: str, value: object, arms: int, segments: int) -> tuple[tuple[float, ...], ...]:
    if not isinstance(value, list):
        return ((_positive(key, value),) * segments,) * arms
    if len(value) != arms or any(not isinstance(row, list) or len(row) != segments for row in value):
        refuse(key, f"must be one number, or {arms} rows (arms) of {segments} numbers (segments)")
    return tuple(tuple(_positive(key, cell) for cell in row) for row in value)


def _arms(value: object) -> tuple[str, ...]:
    if not isinstance(value, list) or not 2 <= len(value) <= limits.MAX_ARMS:
        refuse("arms", f"must list 2 to {limits.MAX_ARMS} names, the control first")
    return _distinct("arms", [_name("arms", arm) for arm in value])


def _segments(value: object) -> tuple[Segment, ...]:
    if not isinstance(value, Mapping) or len(value) > limits.MAX_SEGMENTS:
        refuse("segments", f"must be a table of at most {limits.MAX_SEGMENTS} segments by name")
    names = _distinct("segments", [_name("segments", name) for name in value])
    tables = [
        table_of(f"segments.{name}", {} if table is None else table, ("share", "importance"))
        for name, table in zip(names, value.values(), strict=True)
    ]
    shares = _for_all_or_none("share", names, tables)
    importances = _for_all_or_none("importance", names, tables)
    if shares:
        for name, share in zip(names, shares, strict=True):
            if not 0 < share <= 1:
                refuse(f"segments.{name}.share", f"must be above 0 and at most 1, not {share:g}")
        total = math.fsum(shares)
        if abs(total - 1) > _SHARE_TOLERANCE:
            refuse("segments", f"the values of share must sum to 1, not {total:g}")
        shares = [share / total for share in shares]
    if importances and not any(importances):
        refuse("segments", "at least one importance must differ from 0")
    return tuple(
        Segment(
            name=name,
            share=shares[index] if shares else None,
            importance=importances[index] if importances else None,
        )
        for index, name in enumerate(names)
    )


def _for_all_or_none(key: str, names: Sequence[str], tables: Sequence[Mapping[str, object]]) -> list[float]:
    if not any(key in table for table in tables):
        return []
    for name, table in zip(names, tables, strict=True):
        if key not in table:
            refuse(f"segments.{name}.{key}", "is missing: give it for every segment or for none")
    return [_number(f"segments.{name}.{key}", table[key]) for name, table in zip(names, tables, strict=True)]


def _split(value: object, arms: int) -> tuple[float, ...]:
    if not isinstance(value, list) or len(value) != arms:
        refuse("split", f"must list {arms} numbers, one for each arm")
    parts = [_number("split", part) for part in value]
    if min(parts) < 0 or not parts[0] or not any(parts[1:]):
        refuse("split", "needs no negative part, and traffic for the control and at least one other arm")
    return tuple(part / math.fsum(parts) for part in parts)


def _margin(key: str, value: object) -> Margin:
    if isinstance(value, str):
        try:
            size = _number(key, float(value.strip().removesuffix("%")))
        except ValueError:
            refuse(key, f'must be a number or a percentage such as "2%", not {value!r}')
        relative = value.strip().endswith("%")
    else:
        size, relative = _number(key, value), False
    if size < 0:
        refuse(key, "cannot be negative")
    return Margin(size=size / 100 if relative else size, relative=relative and size > 0)


def _delta(key: str, value: object) -> float:
    delta = _number(key, value)
    if not 0 < delta < 1:
        refuse(key, f"must lie between 0 and 1, not {delta:g}")
    return delta


def _duration(key: str, value: object) -> Micros:
    try:
        duration = parse_duration(str(value))
    except ValueError as error:
        refuse(key, str(error))
    if duration > limits.MAX_DURATION:
        refuse(key, "may be at most ten years")
    return duration


def _instant(key: str, value: object) -> Micros:
    try:
        return from_datetime(datetime.fromisoformat(str(value) if isinstance(value, str | date) else ""))
    except ValueError:
        refuse(key, f"must be a time such as 2027-03-01T00:00:00Z, not {value!r}")


def _count(key: str, value: object) -> int:
    number = _positive(key, value)
    if not number.is_integer():
        refuse(key, f"must be a whole number, not {value!r}")
    return int(number)


def _positive(key: str, value: object) -> float:
    number = _number(key, value)
    if number <= 0:
        refuse(key, f"must be above 0, not {value!r}")
    return number


def _number(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= 1e18:
        refuse(key, f"must be a finite number, not {value!r}")
    return float(value)


def _flag(key: str, value: object) -> bool:
    if not isinstance(value, bool):
        refuse(key, f"must be true or false, not {value!r}")
    return value


def _name(key: str, value: object) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        value = str(value)
    if not isinstance(value, str) or not value.strip():
        refuse(key, f"a name must be text that is not empty, not {value!r}; put it in quotes")
    if len(value) > limits.MAX_NAME_LENGTH:
        refuse(key, f"a name may have at most {limits.MAX_NAME_LENGTH} characters")
    if any("\ud800" <= character <= "\udfff" for character in value):
        refuse(key, f"{value!r} is not valid Unicode")
    return value


def _distinct(key: str, names: Sequence[str]) -> tuple[str, ...]:
    for index, name in enumerate(names):
        if name in names[:index]:
            refuse(key, f"{name!r} appears twice")
    return tuple(names)


def _one_of(literal: object) -> Any:
    def read(key: str, value: object) -> str:
        choice = value.strip().lower() if isinstance(value, str) else None
        if choice is None or choice not in get_args(literal):
            refuse(key, f"must be one of {', '.join(get_args(literal))}, not {value!r}")
        return choice

    return read
