"""Reads an event out of a parsed document. This is the definition; `compiled` is a shortcut to it."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from trackstop.events import fields
from trackstop.events.framing import parse_object
from trackstop.events.layout import FieldPath, Kind, Layout
from trackstop.model.events import Conversion, Event, Exposure, Rejected
from trackstop.model.units import Micros

T = TypeVar("T")


def read_event(layout: Layout, document: Mapping[str, Any], record_time: Micros, now: Micros) -> Event | None:
    """None for a record of some other kind. Raises Rejected."""
    record = _Record(layout, document)
    experiment = None
    try:
        kind = record.kind()
        if kind is None:
            return None
        experiment = record.name(
            "conversion_experiment" if kind == "conversion" else "experiment", layout.experiments
        )
        if kind == "conversion":
            return _conversion(record, experiment, record_time, now)
        return _exposure(record, experiment, record_time, now)
    except Rejected as rejection:
        rejection.experiment = experiment
        raise


def _exposure(record: "_Record", experiment: str | None, record_time: Micros, now: Micros) -> Exposure | None:
    layout = record.layout
    arm = record.name("arm")
    if arm is None and layout.skip_without_arm:
        return None
    if experiment is None or arm is None:
        raise record.missing("experiment" if experiment is None else "arm")
    if not (arm := layout.arm_of(experiment, arm)):
        return None
    user, anonymous_id = record.ids()
    return Exposure(
        experiment=experiment,
        user=user,
        anonymous_id=anonymous_id,
        arm=arm,
        ts=record.time(record_time, now),
        segment=record.name("segment", layout.segments),
        epoch=record.read("epoch", fields.read_epoch),
    )


def _conversion(record: "_Record", experiment: str | None, record_time: Micros, now: Micros) -> Conversion:
    metric = record.name("metric", record.layout.metrics)
    if metric is None and experiment is None:
        raise record.missing("metric")
    user, anonymous_id = record.ids()
    return Conversion(
        user=user,
        anonymous_id=anonymous_id,
        ts=record.time(record_time, now),
        metric=metric,
        experiment=experiment,
        value=record.read("value", fields.read_value) or 0.0,
        id=record.read("id", fields.read_id),
    )


class _Record:
    def __init__(self, layout: Layout, document: Mapping[str, Any]) -> None:
        self.layout = layout
        self._document = document

    def kind(self) -> Kind | None:
        layout = self.layout
        event = self.name("event")
        if event is None:
            # It has the fields of an event of ours, so passing over it in silence would hide a mistake.
            # Where any name is a conversion, the records without one are the vendor's other calls.
            if (
                layout.unnamed is None
                and "*" not in layout.conversions
                and (self._has("arm") or self._has("metric"))
            ):
                raise self.missing("event")
            return layout.unnamed
        kind = layout.kind_of(event)
        if kind is None and not layout.shared:
            known = " or ".join((*layout.exposures, *layout.conversions))
            raise Rejected("bad_field", f"{layout.label('event')} must be {known}, not {fields.quote(event)}")
        return kind

    def ids(self) -> tuple[str, str | None]:
        user, anonymous_id = self.read("user", fields.read_id), self.read("anonymous_id", fields.read_id)
        if user is not None:
            return user, None if anonymous_id == user else anonymous_id
        if anonymous_id is None:
            raise self.missing("user")
        return anonymous_id, None

    def time(self, record_time: Micros, now: Micros) -> Micros:
        own = self.read("ts", fields.read_time)
        ts = record_time if own is None else own
        fields.refuse_future(ts, now)
        return ts

    def name(self, field: str, aliases: Mapping[str, str] | None = None) -> str | None:
        name = self.read(field, fields.read_name) or self.layout.defaults.get(field)
        return aliases.get(name, name) if aliases and name else name

    def read(self, field: str, reader: Callable[[str, object], T]) -> T | None:
        for path in self.layout.fields[field]:
            if (value := _find(self._document, path)) is not None and value != "":
                return reader(".".join(path), value)
        return None

    def missing(self, field: str) -> Rejected:
        return Rejected("missing_field", f"{self.layout.label(field)} is missing")

    def _has(self, field: str) -> bool:
        return bool(self.read(field, lambda *_: True))


def _find(node: Any, path: FieldPath) -> object:
    for step in path:
        if isinstance(node, str) and node.lstrip().startswith(
            "{"
        ):  # Exports often hold JSON inside a string.
            node = parse_object(node.encode("utf-8", "backslashreplace"))
        if isinstance(node, dict):
            node = node.get(step)
        elif isinstance(node, list) and step.isdecimal() and int(step) < len(node):
            node = node[int(step)]
        else:
            return None
    return node
