"""Warnings that the events themselves are at fault: missing ids, several currencies, or a broken join."""

from collections.abc import Iterator, Sequence

from trackstop.model.counts import Counts
from trackstop.model.experiment import Experiment
from trackstop.model.report import WarningKind
from trackstop.planner.broken_joins import broken_join

_CURRENCIES_SHOWN = 10


def data_warnings(experiment: Experiment, counts: Counts) -> Iterator[tuple[WarningKind, str]]:
    without_id = counts.rejected.get("placeholder_id", 0)
    if counts.placeholder_ids or without_id:
        yield "placeholder_ids", placeholder_message(other_id=counts.placeholder_ids, without_id=without_id)
    for metric in experiment.all_metrics:
        counted = counts.of(metric)
        if metric.family == "gaussian" and counted and len(counted.currencies) > 1:
            yield "mixed_currencies", currencies_message(metric.title, counted.currencies)
    if counts.conversions is not None and counts.clues is not None:
        mature_users = float(counts.mature_users.sum())
        window = experiment.metric.window
        if message := broken_join(counts.conversions, counts.clues, window=window, mature_users=mature_users):
            yield "unmatched_conversions", message


def placeholder_message(*, other_id: int, without_id: int) -> str:
    """The numbers are of events with a placeholder: those that had another id, and those that had none."""
    lost = f"{without_id:,} of them had no other id, and were not counted. " if without_id else ""
    return (
        f"In {other_id + without_id:,} of the events or rows, an id was a placeholder such as 'undefined' or "
        f"'null', and was left out. {lost}"
        "Leave a missing id empty, or list a real one under real_ids in a mapping."
    )


def currencies_message(metric: str, currencies: Sequence[str]) -> str:
    named = ", ".join(currencies[:_CURRENCIES_SHOWN]) + ", …" * (len(currencies) > _CURRENCIES_SHOWN)
    return (
        f"The values of {metric!r} are in several currencies ({named}) and were added as they stand, so its "
        "means and lifts have no unit. Send every value in one currency."
    )
