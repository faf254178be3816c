"""Missing events are not evidence: what the stream of a deciding metric lacks, and what follows from that."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trackstop.inference.alarms import EVENTS_MISSED, Gap, gaps
from trackstop.model.counts import FIRST_HOURLY_EPOCH, Activity, Counts, MetricCounts
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.units import HOUR, Micros, to_iso
from trackstop.planner.history import History
from trackstop.planner.wording import Warnings, listed

_EXPOSURES_TO_WARN = 1_000
"""A long window must not delay the news that an event is misnamed."""
_GAPS_BEFORE = 20
"""Conversions thin out with a user's age, so a gap takes under 5% from users this many gaps before it."""
_GAPS_SHOWN = 3
_ALWAYS = (-(1 << 62), 1 << 62)


@dataclass(frozen=True, kw_only=True)
class Stream:
    """The events of a deciding metric, or of its denominator."""

    metric: Metric
    unseen: bool = False
    """It has had no event, though it could have."""
    from_table: bool = False
    """The zeros are their author's word."""
    from_strangers: bool = False
    """It has had events, but none that counts for a user, though some users are mature."""
    gaps: tuple[Gap, ...] = ()

    @property
    def is_silent(self) -> bool:
        return (self.unseen and not self.from_table) or any(gap.is_open for gap in self.gaps)


def streams_of(history: History, counts: Counts, metric: Metric) -> list[Stream]:
    """Those that `metric` rests on. None for one that decides nothing, or may be empty."""
    experiment = history.experiment
    if metric.may_be_empty or metric not in experiment.deciding_metrics:
        return []
    parts = [metric] if metric.per is None else [metric, experiment.labelled(metric.per)]
    return [
        _stream(part, counted, counts, experiment)
        for part in parts
        if not part.may_be_empty and (counted := counts.of(part))
    ]


def _stream(metric: Metric, counted: MetricCounts, counts: Counts, experiment: Experiment) -> Stream:
    activity, lateness = counted.activity, experiment.lateness
    if activity and activity.events.any():
        # Under a tolerance, zeros would let an arm ship, so the first events get no time to come.
        first_delay = metric.opens if metric.label or experiment.no_harm else metric.window
        return Stream(
            metric=metric,
            from_strangers=bool(counted.mature.users.any() and not counted.everyone.nonzero.any()),
            gaps=tuple(gaps(activity, lateness=lateness, first_delay=first_delay)),
        )
    if counted.everyone.nonzero.any():
        return Stream(metric=metric)
    is_due = counted.mature.users.any() or counts.mature_users.any()
    if activity and not is_due:
        waited = (activity.bins + 1) * activity.width + metric.opens + lateness <= activity.until
        is_due = activity.exposures[waited].sum() >= _EXPOSURES_TO_WARN
    return Stream(metric=metric, unseen=bool(is_due), from_table=activity is None)


def touched_epochs(history: History, counts: Counts, streams: list[Stream]) -> NDArray[np.bool_]:
    """[E]: those whose users lost events to a gap."""
    touched = np.zeros(len(counts.epochs), np.bool_)
    for stream in streams:
        if stream.gaps and (counted := counts.of(stream.metric)) and counted.activity:
            starts, ends = _times_of_epochs(history, counts, counted.activity)
            opens, window = stream.metric.opens, stream.metric.window
            for gap in stream.gaps:
                reach = min(window, opens + _GAPS_BEFORE * (gap.end - gap.start))
                touched |= (starts + opens < gap.end) & (ends + reach > gap.start)
    return touched


def _times_of_epochs(history: History, counts: Counts, activity: Activity) -> NDArray[np.int64]:
    """[2, E]: when each one's users came. An epoch that nothing is known of may hold any time."""
    first, last = _ALWAYS
    starts = [first, *(epoch.started_at for epoch in history.epochs[1:]), last]
    known = {epoch.number: (starts[at], starts[at + 1]) for at, epoch in enumerate(history.epochs)}
    known |= activity.epochs

    def times(number: int) -> tuple[Micros, Micros]:
        hour = number - FIRST_HOURLY_EPOCH
        return (hour * HOUR, (hour + 1) * HOUR) if hour >= 0 else known.get(number, _ALWAYS)

    return np.array([times(number) for number in counts.epochs.tolist()], np.int64).reshape(-1, 2).T


def silence_warnings(stream: Stream) -> Warnings:
    metric = stream.metric
    source = metric.events
    event = source.description
    if metric.reducer.takes_values and not source.summed:
        event += " with a value" if source.is_plain else " and has a value"
    advice = "" if source.is_plain else " `trackstop check --spec` shows what the events' properties match."
    way_out = "If it can be so quiet, set may_be_empty = true."
    if stream.unseen and stream.from_table:
        yield (
            "silent_metric",
            f"Every outcome of {metric.title!r} is 0 in the data, and is taken as it stands. "
            "If the data lacks them, the verdicts mean nothing. If not, set may_be_empty = true.",
        )
    elif stream.unseen:
        yield (
            "silent_metric",
            f"No {event} has come from anyone, so no verdict rests on {metric.title!r}. "
            f"Check the event's name and its producer.{advice} {way_out}",
        )
    if closed := [gap for gap in stream.gaps if not gap.is_open]:
        times = ", or ".join(f"from {to_iso(gap.start)} to {to_iso(gap.end)}" for gap in closed[:_GAPS_SHOWN])
        more = f", or in {len(closed) - _GAPS_SHOWN} later gaps" if len(closed) > _GAPS_SHOWN else ""
        yield (
            "silent_metric",
            f"No {event} came {times}{more}, while exposures went on. The users of that time are left out "
            f"of the lifts on {metric.title!r} until the missing events are sent. {way_out}",
        )
    if stream.gaps and stream.gaps[-1].is_open:
        yield (
            "silent_metric",
            f"No {event} has come since {to_iso(stream.gaps[-1].start)}, while exposures went on, so no "
            f"verdict rests on {metric.title!r} until they are back. Check their producer. {way_out}",
        )


def silent_arm_warnings(history: History, counts: Counts) -> Warnings:
    """An arm that has broken its own logging looks harmless."""
    experiment = history.experiment
    for metric in experiment.deciding_metrics if experiment.no_harm else experiment.guardrails:
        role = f"guardrail {metric.label!r}" if metric.label else "verdict"
        counted = counts.of(metric)
        if counted is None or metric.may_be_empty:
            continue
        users, events = counted.everyone.users, counted.everyone.nonzero
        rates = events[:, :1] / np.maximum(users[:, :1], 1)
        silent = ((rates * users).sum(axis=(0, 2)) >= EVENTS_MISSED) & ~events.any(axis=(0, 2))
        if arms := [history.experiment.arms[arm] for arm in np.flatnonzero(silent)]:
            yield (
                "silent_metric",
                f"The control has {metric.name!r} events{' that match the filter' if metric.where else ''}, "
                f"and there is none in {listed('arm', arms)}. "
                f"Check that they are logged there before you trust the {role}.",
            )
