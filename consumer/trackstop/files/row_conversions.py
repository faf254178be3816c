"""The conversions that give a user the outcomes of their row. Metrics with one event name share them."""

from collections import defaultdict
from typing import NamedTuple

from trackstop.files.tables import UserRow
from trackstop.model.events import Rejected
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.outcomes import FamilyName

MAX_CONVERSIONS_PER_ROW = 10_000


class RowConversion(NamedTuple):
    """A row's conversions of one name."""

    metric: str | None
    """None for the goal's name."""
    times: int
    first_value: float
    later_value: float
    outcomes: str
    """The outcomes that they stand for, as text for their ids."""


def conversions_of(row: UserRow, known: Experiment | None, family: FamilyName | None) -> list[RowConversion]:
    """Raises Rejected for outcomes that no conversions could give."""
    goal = known.metric if known else Metric(name="", family=family or "gaussian")
    by_name: defaultdict[str, dict[Metric, float]] = defaultdict(dict)
    by_name[goal.name][goal] = row.value or 0.0
    if known and row.metrics:
        for label, outcome in row.metrics.items():
            metric = known.labelled(label)
            by_name[metric.name][metric] = outcome or 0.0
    return [
        _of_one_name(None if name == goal.name else name, outcomes)
        for name, outcomes in by_name.items()
        if any(outcomes.values())
    ]


def _of_one_name(name: str | None, outcomes: dict[Metric, float]) -> RowConversion:
    counts = [outcome for metric, outcome in outcomes.items() if metric.reducer.is_count]
    sums = [outcome for metric, outcome in outcomes.items() if metric.reducer.takes_values]
    times = int(max(counts, default=1))
    if times > MAX_CONVERSIONS_PER_ROW:
        raise Rejected("too_large", f"a row may have at most {MAX_CONVERSIONS_PER_ROW:,} conversions")
    if sums:
        value = max(sums, key=abs)
    elif counts:
        value = 1.0
    else:
        value = max(outcomes.values())
    total = value if times else 0.0
    for metric, outcome in outcomes.items():
        live = total if metric.reducer.takes_values else times
        if _capped(metric, live) != _capped(metric, outcome):
            given = " and ".join(f"{each.title} = {number:g}" for each, number in outcomes.items())
            raise Rejected("bad_value", f"no conversions called {metric.name!r} can give {given}")
    return RowConversion(
        metric=name,
        times=times,
        first_value=value,
        later_value=0.0 if sums else value,
        outcomes=":".join(map(repr, outcomes.values())),
    )


def _capped(metric: Metric, outcome: float) -> float:
    if metric.reducer.is_binary:
        return float(outcome > 0)
    return outcome if metric.cap is None else max(-metric.cap, min(metric.cap, outcome))
