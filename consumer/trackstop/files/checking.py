"""Shows how records are read, before anything depends on it."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec import Struct

from trackstop.events.placement import place
from trackstop.files.event_faults import EventFaults
from trackstop.files.log_loader import is_overridden
from trackstop.files.tables import CountRow, UserRow
from trackstop.model.events import Conversion, Event, Exposure, Rejected
from trackstop.model.experiment import Experiment
from trackstop.model.report import Conversions
from trackstop.model.units import Micros, to_iso

Checked = Event | UserRow | CountRow | Rejected | None

_KINDS = {
    "Exposure": "exposure",
    "Conversion": "conversion",
    "Identify": "identify",
    "UserRow": "user",
    "CountRow": "counts",
}
_MOST_NAMES = 50


class Sample(Struct, frozen=True, kw_only=True, omit_defaults=True):
    where: str
    outcome: str
    """exposure, conversion, identify, user, counts, skipped or rejected."""
    fields: dict[str, Any] | None = None
    reason: str | None = None
    message: str | None = None


class CheckWarning(Struct, frozen=True, kw_only=True):
    kind: str
    message: str


class Check(Struct, frozen=True, kw_only=True):
    samples: list[Sample]
    """The first records of each outcome, and of each reason for a rejection."""
    outcomes: dict[str, int]
    rejected: dict[str, int]
    names: dict[str, dict[str, int]]
    """The experiments, arms, segments and metrics seen, with their numbers of records."""
    warnings: list[CheckWarning]
    conversions: Conversions | None
    """What would become of the goal's conversions. None without an experiment, or without its exposures."""


def check(
    records: Iterable[tuple[str, Checked]],
    *,
    experiment: Experiment | None,
    samples: int,
    now: Micros,
    related: Iterable[Checked] = (),
) -> Check:
    """With `experiment`, its arms, segments and metrics are checked too.

    `related` holds the records of the other topics, which serve only to try the join.
    """
    faults = EventFaults(experiment, now)
    overridden = experiment.overridden if experiment else frozenset()

    def judged(record: Checked) -> Checked:
        if isinstance(record, Event) and is_overridden(record, overridden):
            return record
        outcome = _placed(record, experiment)
        # A conversion whose value is unusable still counts for the metrics that do not sum it.
        counted = record if isinstance(record, Conversion) else outcome
        if isinstance(counted, Event | Rejected):
            faults.add(counted)
        return outcome

    shown: list[Sample] = []
    seen: Counter[tuple[str, str | None]] = Counter()
    names: dict[str, Counter[str]] = {
        field: Counter() for field in ("experiment", "arm", "segment", "metric")
    }
    for where, record in records:
        outcome = judged(record)
        reason = outcome.reason if isinstance(outcome, Rejected) else None
        kind = "rejected" if reason else _KINDS.get(type(outcome).__name__, "skipped")
        seen[kind, reason] += 1
        for field, found in names.items():
            if isinstance(record, Struct) and (name := getattr(record, field, None)):
                found[name if name in found or len(found) < _MOST_NAMES else "(others)"] += 1
        if seen[kind, reason] <= samples:
            message = str(outcome) if reason else None
            shown.append(
                Sample(where=where, outcome=kind, fields=_fields(outcome), reason=reason, message=message)
            )
    for record in related:
        if isinstance(record, Event):
            judged(record)
    warnings = [CheckWarning(kind=kind, message=message) for kind, message in faults.faults()]
    outcomes: Counter[str] = Counter()
    for (kind, _), count in seen.items():
        outcomes[kind] += count
    return Check(
        samples=shown,
        outcomes=dict(outcomes),
        rejected={reason: count for (_, reason), count in seen.items() if reason},
        names={field: dict(found.most_common()) for field, found in names.items() if found},
        warnings=warnings,
        conversions=faults.conversions,
    )


def _placed(record: Checked, experiment: Experiment | None) -> Checked:
    """The record, or its rejection if the experiment has no cell for it or needs its unusable value."""
    if experiment and isinstance(record, Conversion) and record.value_problem:
        return Rejected("bad_value", record.value_problem) if experiment.needs_value_of(record) else record
    if experiment and isinstance(record, Exposure | UserRow | CountRow):
        try:
            if getattr(record, "experiment", experiment.name) == experiment.name:
                place(experiment, record.arm, record.segment)
        except Rejected as rejection:
            return rejection
    return record


def _fields(outcome: Checked) -> dict[str, Any] | None:
    if not isinstance(outcome, Struct):
        return None
    fields = msgspec.structs.asdict(outcome) | {
        "line": None,
        "ts": None if outcome.ts is None else to_iso(outcome.ts),
    }
    return {name: value for name, value in fields.items() if value is not None and value is not False}
