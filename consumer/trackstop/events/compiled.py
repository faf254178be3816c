"""Compiles a layout into msgspec types, so that C code parses and checks an ordinary record in one pass.

The result gives what `reading` would give, or declines. It never rejects a record.
"""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from trackstop.events.fields import MILLISECONDS_BELOW, SECONDS_BELOW, from_unix
from trackstop.events.layout import FIELDS, FieldPath, Layout
from trackstop.model import limits
from trackstop.model.events import Conversion, Event, Exposure
from trackstop.model.units import Micros


class Declined(Exception):
    """The record is out of the ordinary."""


DECLINED = (Declined, msgspec.DecodeError, ValueError, RecursionError)
"""Everything that a shortcut raises."""

Shortcut = Callable[[bytes, Micros, Any, Callable[[Any], Micros]], Event | None]
"""Takes JSON, the clock, the record, and a function that gives that record's own time."""

_Whole = Annotated[int, Meta(ge=0, le=2**63 - 1)]
_Name = Annotated[str, Meta(min_length=1, max_length=limits.MAX_NAME_LENGTH)]
_Id = Annotated[str, Meta(min_length=1, max_length=limits.MAX_ID_LENGTH)] | _Whole
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("event", "experiment", "conversion_experiment", "metric", "segment"), _Name),
    **dict.fromkeys(("user", "anonymous_id", "id"), _Id),
    "arm": _Name | _Whole | bool,
    "ts": datetime | _Whole | Annotated[float, Meta(ge=0, lt=SECONDS_BELOW)],
    "epoch": Annotated[int, Meta(ge=0, le=limits.MAX_EPOCH)],
    "value": Annotated[float, Meta(ge=-limits.MAX_VALUE, le=limits.MAX_VALUE)],
}
_AWARE_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_ORIGIN = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)


def compile_layout(layout: Layout) -> Shortcut:
    try:
        decode, pick = _compile_fields(layout)
    except DECLINED:
        return _decline
    kinds = lru_cache(maxsize=4_096)(lambda event: layout.kind_of(event) if event else layout.unnamed)
    exposures = {name for name in layout.exposures if "*" not in name and kinds(name) == "exposure"}
    experiments, metrics, segments, arms = layout.experiments, layout.metrics, layout.segments, layout.arms
    ahead = limits.MAX_AHEAD

    def shortcut(data: bytes, now: Micros, record: Any, time_of: Callable[[Any], Micros]) -> Event | None:
        event, user, other, ts, experiment, arm, segment, epoch, metric, named, value, id_ = pick(
            decode(data)
        )
        kind = "exposure" if event in exposures else kinds(event)
        if kind is None:
            if layout.shared and (event or (arm is None and metric is None)):
                return None
            raise Declined

        if type(user) is not str:
            if user is None:
                if other is None:
                    raise Declined
                user, other = other, None
            user = str(user)
        if other is not None and (other := str(other)) == user:
            other = None

        if type(ts) is int:
            ts = ts * 1_000 if SECONDS_BELOW <= ts < MILLISECONDS_BELOW else from_unix(ts)
        elif type(ts) is datetime:
            ts = (ts - (_AWARE_ORIGIN if ts.tzinfo else _NAIVE_ORIGIN)) // _MICROSECOND
        else:
            ts = time_of(record) if ts is None else from_unix(ts)
        if ts - now > ahead or ts < 0:
            raise Declined

        if kind == "conversion":
            if metric is None and named is None:
                raise Declined
            if metrics or experiments:
                metric, named = metrics.get(metric, metric), experiments.get(named, named)
            return Conversion(user, ts, metric, named, value or 0.0, id_ if id_ is None else str(id_), other)

        if experiment is None or arm is None:
            raise Declined
        if type(arm) is not str:
            arm = str(arm).lower()
        if arms or experiments or segments:
            experiment, segment = experiments.get(experiment, experiment), segments.get(segment, segment)
            if not (arm := layout.arm_of(experiment, arm)):
                return None
        return Exposure(experiment, user, arm, ts, segment, epoch, other)

    return shortcut


def _decline(*_: object) -> None:
    raise Declined


def _compile_fields(layout: Layout) -> tuple[Callable[[bytes], Any], Callable[[Any], tuple[Any, ...]]]:
    """A decoder of just the fields in use, and a function that picks their values in the order of FIELDS."""
    types: dict[FieldPath, Any] = {("data_base64",): None} if layout.cloudevents else {}
    for field, paths in layout.fields.items():
        for path in paths:
            if types.setdefault(path, _TYPES[field]) is not _TYPES[field]:
                raise Declined
    steps = sorted({step for path in types for step in path})
    attributes = {step: f"f{index}" for index, step in enumerate(steps)}

    # As in dataclasses, generated source saves a loop for each record. It holds no text from the mapping.
    choices = []
    for field in FIELDS:
        choice = f"defaults[{field!r}]" if field in layout.defaults else "None"
        for path in reversed(layout.fields[field]):
            place = ".".join(["record", *(attributes[step] for step in path)])
            choice = place if choice == "None" else f"({place} if {place} is not None else {choice})"
        choices.append(choice)
    if any(len(paths) > 20 for paths in layout.fields.values()):
        raise Declined
    pick = eval(f"lambda record: ({', '.join(choices)})", {"defaults": layout.defaults})
    return msgspec.json.Decoder(_struct(types, attributes)).decode, pick


def _struct(types: dict[FieldPath, Any], attributes: dict[str, str]) -> type[msgspec.Struct]:
    members: list[tuple[str, Any, Any]] = []
    for step in dict.fromkeys(path[0] for path in types):
        below = {path[1:]: leaf for path, leaf in types.items() if path[0] == step}
        if () not in below:
            inner = _struct(below, attributes)
            members.append((attributes[step], inner, msgspec.field(default=inner(), name=step)))
        elif len(below) == 1:
            members.append(
                (attributes[step], below[()] and below[()] | None, msgspec.field(default=None, name=step))
            )
        else:
            raise Declined
    return msgspec.defstruct("Record", members, frozen=True, gc=False)
