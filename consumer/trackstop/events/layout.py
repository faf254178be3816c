"""A layout says where a topic's records keep each field, and which of them are events of ours."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

Kind = Literal["exposure", "conversion"]
FieldPath = tuple[str, ...]

FIELDS = (
    *("event", "user", "anonymous_id", "ts"),
    *("experiment", "arm", "segment", "epoch"),
    *("metric", "conversion_experiment", "value", "id"),
)


@dataclass(frozen=True, kw_only=True)
class Layout:
    fields: Mapping[str, tuple[FieldPath, ...]]
    """For each of FIELDS, the places to look. The first that is neither null nor empty wins."""
    exposures: tuple[str, ...]
    """Event names, in any letter case; * stands for anything."""
    conversions: tuple[str, ...]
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
    shared: bool = True
    """Other kinds of record are normal here. Otherwise they are rejected."""

    def kind_of(self, event: str) -> Kind | None:
        for kind, pattern in self._patterns:
            if pattern.fullmatch(event.strip()):
                return kind
        return None

    def arm_of(self, experiment: str, name: str) -> str:
        return self.arms.get((experiment, name), self.arms.get((None, name), name))

    def label(self, name: str) -> str:
        """The field as the record's author knows it."""
        return " or ".join(".".join(path) for path in self.fields[name]) or name

    @cached_property
    def _patterns(self) -> tuple[tuple[Kind, re.Pattern[str]], ...]:
        def pattern(names: tuple[str, ...]) -> re.Pattern[str]:
            choices = [".*".join(map(re.escape, name.split("*"))) for name in names]
            return re.compile("|".join(choices) or "(?!)", re.IGNORECASE | re.DOTALL)

        return ("exposure", pattern(self.exposures)), ("conversion", pattern(self.conversions))
