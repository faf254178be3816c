"""Joins two histories of one experiment, which part when Redis loses a change and then takes another.

The result includes both, so consumers that remember different histories all come to rest on it.
"""

from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from trackstop.model.counts import Counts
from trackstop.model.units import Micros
from trackstop.planner import lifecycle
from trackstop.planner.history import Change, Ledger
from trackstop_allocator.errors import InvalidInputError, RefusedError


def includes(ledger: Ledger, other: Ledger) -> bool:
    """Whether `ledger` has every change of `other`, verdicts too, and its last epoch or a later one."""
    last, others_last = ledger.epochs[-1], other.epochs[-1]
    return (last.number > others_last.number or last == others_last) and set(other.changes) <= set(
        ledger.changes
    )


def merge(first: Ledger, second: Ledger, counts_of: Callable[[Ledger], Counts], now: Micros) -> Ledger:
    """Where they disagree on a verdict or an epoch, `first` stands."""
    news = [change for change in second.changes if change not in first.changes]
    if not news and set(second.epochs) <= set(first.epochs):
        return first
    later = [epoch for epoch in second.epochs if epoch.number > first.epochs[-1].number]
    ledger = replace(first, epochs=(*first.epochs, *later))  # Sidecars have followed these too.
    for order in news:
        with suppress(RefusedError, InvalidInputError):
            ledger = _obey(ledger, order, second, counts_of, now)
    rulings = [r for r in second.rulings if r.arm in ledger.experiment.arms and not first.ruling_of(r.arm)]
    changes = sorted([*first.changes, *news], key=lambda change: change.at)
    merged = replace(ledger, rulings=(*first.rulings, *rulings), changes=tuple(changes))
    return lifecycle.reroute(merged, now)


def _obey(
    ledger: Ledger, order: Change, source: Ledger, counts_of: Callable[[Ledger], Counts], now: Micros
) -> Ledger:
    match order.action:
        case "stop":
            return lifecycle.stop(ledger, counts_of(ledger), serve=source.serve, now=now, by=order.by)
        case "pause":
            return lifecycle.pause(ledger, now=now, by=order.by)
        case "resume":
            return lifecycle.resume(ledger, now=now, by=order.by)
        case "edit":
            return lifecycle.edit(ledger, source.experiment, now=now, by=order.by)
        case "disable":
            for arm in source.disabled:
                ledger = lifecycle.disable(ledger, arm, now=now, by=order.by)
    return ledger
