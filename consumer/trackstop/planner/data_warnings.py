"""Warnings that the events themselves are at fault: missing ids, several currencies, or a broken join."""

from collections.abc import Iterator, Sequence

from trackstop.model.counts import Counts, LateExposures
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.limits import BUSY_IDS
from trackstop.model.report import name_list
from trackstop.model.units import DAY, HOUR, MINUTE, SECOND, format_duration
from trackstop.model.warnings import WarningKind
from trackstop.planner.broken_joins import broken_join

_LATE_SHARE = 0.01


def data_warnings(experiment: Experiment, counts: Counts) -> Iterator[tuple[WarningKind, str]]:
    without_id = counts.rejected.get("placeholder_id", 0)
    if counts.placeholder_ids or without_id:
        yield "placeholder_ids", placeholder_message(other_id=counts.placeholder_ids, without_id=without_id)
    if counts.late and counts.late.share >= _LATE_SHARE:
        yield "late_events", _late_message(counts.late)
    if counts.busy_ids:
        yield (
            "busy_id",
            f"{counts.busy_ids:,} of the users came under more than {BUSY_IDS} anonymous ids, as a "
            "monitor or a shared account does. Each counts as one user, with all those ids' events.",
        )
    for metric in experiment.all_metrics:
        if metric.goal_is_assumed:
            yield "assumed_goal", assumed_goal_message(metric)
        counted = counts.of(metric)
        if metric.reducer.takes_values and counted and len(counted.currencies) > 1:
            yield "mixed_currencies", currencies_message(metric.title, counted.currencies)
    if counts.conversions is not None and counts.clues is not None:
        mature_users = float(counts.mature_users.sum())
        window = experiment.metric.window
        if message := broken_join(counts.conversions, counts.clues, window=window, mature_users=mature_users):
            yield "unmatched_conversions", message


def _late_message(late: LateExposures) -> str:
    unit = next((unit for unit in (DAY, HOUR, MINUTE) if late.delay > 2 * unit), SECOND)
    lateness = format_duration(-(-late.delay // unit) * unit)
    held = " No verdict falls until then." if late.is_fault else ""
    return (
        f"Exposures came so late that up to {late.share:.0%} of the conversions had been dropped. "
        f'lateness = "{lateness}" would keep them. Run `trackstop rebuild` to count them.{held}'
    )


def assumed_goal_message(guardrail: Metric) -> str:
    return (
        f"The guardrail {guardrail.label!r} has no goal, so more of it counts as better, and a rise passes. "
        'Say goal = "increase" if that is meant. For errors or delays, it must be goal = "decrease".'
    )


def placeholder_message(*, other_id: int, without_id: int) -> str:
    """The numbers are of events with a placeholder: those that had another id, and those that had none."""
    lost = f"{without_id:,} of them had no other id, and were not counted. " if without_id else ""
    return (
        f"In {other_id + without_id:,} of the events or rows, an id was a placeholder such as 'undefined' or "
        f"'null', and was left out. {lost}"
        "Leave a missing id empty, or list a real one under real_ids in a mapping."
    )


def currencies_message(metric: str, currencies: Sequence[str]) -> str:
    named = name_list(currencies, str)
    return (
        f"The values of {metric!r} are in several currencies ({named}) and were added as they stand, so its "
        "means and lifts have no unit. Send every value in one currency."
    )
