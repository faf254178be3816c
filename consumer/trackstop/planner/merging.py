"""Joins two histories of one experiment, which part when Redis loses a change and then takes another.

The result includes both, so consumers that remember different histories all come to rest on it.
"""

from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from trackstop.model.counts import Counts
from trackstop.model.units import Micros
from trackstop.planner import lifecycle
from trackstop.planner.history import Change, History, StoredVerdict, Withdrawal
from trackstop_allocator.errors import InvalidInputError, RefusedError

_OVERTURNED = ("passed", "failed")


def includes(history: History, other: History) -> bool:
    """Whether `history` has every change of `other`, verdicts too, and its last epoch or a later one."""
    last, others_last = history.epochs[-1], other.epochs[-1]
    return (last.number > others_last.number or last == others_last) and set(other.changes) <= set(
        history.changes
    )


def merge(first: History, second: History, counts_of: Callable[[History], Counts], now: Micros) -> History:
    """Where they disagree on a verdict or an epoch, `first` stands."""
    news = [change for change in second.changes if change not in first.changes]
    if not news and set(second.epochs) <= set(first.epochs):
        return first
    first, second = _less_withdrawn(first, second), _less_withdrawn(second, first)
    later = [epoch for epoch in second.epochs if epoch.number > first.epochs[-1].number]
    history = replace(first, epochs=(*first.epochs, *later))  # Sidecars have followed these too.
    for order in news:
        with suppress(RefusedError, InvalidInputError):
            history = _obey(history, order, second, counts_of, now)
    changes = sorted([*first.changes, *news], key=lambda change: change.at)
    statuses = {(stored.arm, stored.label): stored for stored in first.guardrails}
    for stored in second.guardrails:
        known = statuses.get((stored.arm, stored.label))
        if stored.arm in history.experiment.arms and (
            not known or (known.status, stored.status) == _OVERTURNED
        ):
            statuses[stored.arm, stored.label] = stored
    merged = replace(
        history,
        verdicts=_verdicts(first, second, history.experiment.arms),
        guardrails=tuple(statuses.values()),
        changes=tuple(changes),
    )
    return lifecycle.reroute(merged, now)


def _less_withdrawn(history: History, other: History) -> History:
    gone = [withdrawal for withdrawal in other.withdrawn if withdrawal not in history.withdrawn]
    return replace(
        history,
        verdicts=tuple(stored for stored in history.verdicts if Withdrawal.of(stored) not in gone),
        guardrails=tuple(stored for stored in history.guardrails if Withdrawal.of(stored) not in gone),
        withdrawn=(*history.withdrawn, *gone),
    )


def _verdicts(first: History, second: History, arms: tuple[str, ...]) -> tuple[StoredVerdict, ...]:
    """A winner of `first` may have lost since in `second`, but not to an arm that `first` has put out."""
    verdicts = {stored.arm: stored for stored in first.verdicts}
    out = {stored.arm for stored in first.verdicts if stored.verdict != "better"}
    for stored in second.verdicts:
        is_new = stored.arm not in verdicts or (stored.earlier is not None and stored.arm not in out)
        if is_new and stored.arm in arms and stored.beaten_by not in out:
            verdicts[stored.arm] = stored
    return tuple(verdicts.values())


def _obey(
    history: History, order: Change, source: History, counts_of: Callable[[History], Counts], now: Micros
) -> History:
    match order.action:
        case "stop":
            return lifecycle.stop(history, counts_of(history), serve=source.serve, now=now, by=order.by)
        case "pause":
            return lifecycle.pause(history, now=now, by=order.by)
        case "resume":
            return lifecycle.resume(history, now=now, by=order.by)
        case "edit":
            return lifecycle.edit(history, source.experiment, now=now, by=order.by)
        case "disable":
            for arm in source.disabled:
                history = lifecycle.disable(history, arm, now=now, by=order.by)
    return history
