"""A layout says where a topic's records keep each field, and which of them are events of ours."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Literal

from trackstop_allocator.common.placeholders import DEFAULT_PLACEHOLDERS, spellings

Kind = Literal["exposure", "conversion", "identify"]
FieldPath = tuple[str, ...]

FIELDS = (
    *("event", "call", "user", "anonymous_id", "previous_id", "ts"),
    *("experiment", "arm", "segment", "epoch", "covariates"),
    *("metric", "conversion_experiment", "value", "price", "quantity", "currency", "id"),
)


@dataclass(frozen=True, kw_only=True)
class Layout:
    fields: Mapping[str, tuple[FieldPath, ...]]
    """For each of FIELDS, the places to look. The first that is neither null nor empty wins."""
    covariates: Mapping[str, tuple[FieldPath, ...]] = field(default_factory=dict)
    """The places of single covariates, by name. They come before those in the field `covariates`."""
    exposures: tuple[str, ...]
    """Event names, in any letter case and spacing; * stands for anything."""
    conversions: tuple[str, ...]
    identifies: tuple[str, ...] = ()
    """Event names too, or values of `call` in a record that has that field."""
    placeholders: frozenset[str] = spellings(DEFAULT_PLACEHOLDERS)
    batch: tuple[str, ...] = ()
    """Keys under which a record may hold a list of events."""
    envelope: tuple[str, ...] = ()
    """Keys under which a record may hold its one event, as an object or as JSON text."""
    defaults: Mapping[str, str] = field(default_factory=dict)
    experiments: Mapping[str, str] = field(default_factory=dict)
    metrics: Mapping[str, str] = field(default_factory=dict)
    segments: Mapping[str, str] = field(default_factory=dict)
    arms: Mapping[tuple[str | None, str], str] = field(default_factory=dict)
    """Aliases by experiment (None for any) and name. An empty one means: not in the experiment."""
    skip_without_arm: bool = False
    """The vendor also logs users whom it gave no arm."""
    cloudevents: bool = False
    avro: bool = False
    unnamed: Kind | None = None
    """What a record with no event name is, on a topic that holds one kind."""
    kind_from_fields: bool = False
    """A record with no event name is a conversion if it has a metric and no arm, and else an exposure."""
    shared: bool = True
    """Other kinds of record are normal here. Otherwise they are rejected."""

    def kind_of(self, event: str | None, call: str | None = None) -> Kind | None:
        if event:
            if _matches(self.exposures, event):
                return "exposure"
            if _matches(tuple(pattern for pattern in self.conversions if pattern != "*"), event):
                return "conversion"
        if (name := call or event) and _matches(self.identifies, name):
            return "identify"
        return "conversion" if event and "*" in self.conversions else None

    def arm_of(self, experiment: str, name: str) -> str:
        return self.arms.get((experiment, name), self.arms.get((None, name), name))

    def label(self, name: str) -> str:
        """The field as the record's author knows it."""
        return " or ".join(".".join(path) for path in self.fields[name]) or name

    def paths(self) -> Iterator[FieldPath]:
        """Every place that is read."""
        for paths in (*self.fields.values(), *self.covariates.values()):
            yield from paths

    @cached_property
    def reads_context(self) -> bool:
        return any(path[0] == "context" for path in self.paths())


def _matches(patterns: tuple[str, ...], name: str) -> bool:
    return _compile(patterns).fullmatch(_single_spaced(name)) is not None


def _single_spaced(name: str) -> str:
    return " ".join(name.split())


@cache
def _compile(patterns: tuple[str, ...]) -> re.Pattern[str]:
    choices = [".*".join(map(re.escape, _single_spaced(pattern).split("*"))) for pattern in patterns]
    return re.compile("|".join(choices) or "(?!)", re.IGNORECASE | re.DOTALL)
