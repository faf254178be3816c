"""The mix of segments, read from when users arrived."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from trackstop.model.counts import Arrivals
from trackstop.model.sums import Floats
from trackstop.model.units import DAY, Micros

_STRAYS = 0.05
"""The part of all users that may trickle in before the traffic proper, as testers do, and start no cycle."""
_TRICKLE = 0.1
"""A slice with less than this part of a typical one's users is a trickle."""
_FAIR_PART = 1 / 3
"""Of traffic that repeats, whole cycles hold at least half. With much less, it began after them."""
_GROWN = 1.1
_MOVING = 0.02
"""The mean square contingency of segment and time above which a mix is worth a warning."""


def span(arrivals: Arrivals) -> Micros:
    """How much traffic is mature, in time. Silences of a day or more do not count."""
    first, end = _bounds(arrivals)
    silent = sum(until - since for since, until in _silences(arrivals, first, DAY))
    return max((end - first) * arrivals.width - silent, 0)


def whole_cycles(
    arrivals: Arrivals, cycle: Micros, pauses: Sequence[tuple[Micros, Micros]] = ()
) -> NDArray[np.bool_] | None:
    """The slices [T] of the whole cycles that are mature, or None if there is no such cycle yet.

    Once traffic has grown and been level for a cycle, as after a ramp, that cycle stands alone.

    No cycle spans a silence as long as itself, or one of the `pauses` that is long enough to miss much of it.
    """
    width, (first, end) = arrivals.width, _bounds(arrivals)
    # Traffic began somewhere within the first slice, so only its end is sure to start a whole cycle.
    if end <= first or arrivals.complete_until < (first + 1) * width + cycle:
        return None
    stretches, begin = [], first
    resumed_in_a_slice = [(since, until + 1) for since, until in _silences(arrivals, first, cycle)]
    for since, until in sorted([*pauses, *resumed_in_a_slice]):
        if until - since > max(width, cycle // 24):
            stretches.append((begin, min(since // width, end)))
            begin = max(begin, -(-until // width))
    stretches.append((begin, end))

    slices, users = arrivals.slices, arrivals.users.sum(axis=1)
    whole, cycles = np.zeros(len(slices), np.bool_), 0.0
    slices_per_cycle = round(cycle / width, 3)
    for begin, stop in stretches:
        if begin == first and stop - first - 1 >= slices_per_cycle:
            begin += 1
        cycles += (count := max(stop - begin, 0) // slices_per_cycle)
        whole |= (slices >= begin) & (slices < begin + round(count * slices_per_cycle))
    if users @ whole < _FAIR_PART * users.sum():
        return None
    start, seventh = end - round(slices_per_cycle), round(slices_per_cycle / 7)
    latest = (slices >= start) & (slices < end)
    before = (slices >= start - seventh) & (slices < start)
    is_level = users @ (latest & (slices >= end - seventh)) <= _GROWN * (users @ before)
    return latest if count and is_level and cycles * (users @ latest) > _GROWN * (users @ whole) else whole


def mix_moves(arrivals: Arrivals) -> bool:
    """Whether the segments' shares differ between slices by more than chance, and by enough to matter."""
    users = arrivals.users[:, arrivals.users.sum(axis=0) >= 20]
    users = users[users.any(axis=1)]
    if min(users.shape) < 2:
        return False
    total = users.sum()
    expected = np.outer(users.sum(axis=1), users.sum(axis=0)) / total
    freedom = (users.shape[0] - 1) * (users.shape[1] - 1)
    excess = ((users - expected) ** 2 / expected).sum() - freedom
    return bool(excess > max(6 * math.sqrt(2 * freedom) + 15, _MOVING * total))


def far_from(declared: Floats, users: Floats) -> list[int]:
    """The segments whose users [J] are off their share by five points or a factor of two, beyond chance."""
    total = users.sum()
    if not total:
        return []
    observed = users / total
    apart = np.abs(observed - declared)
    large = (apart > 0.05) | (observed > 2 * declared) | (declared > 2 * observed)
    larger = np.maximum(observed * (1 - observed), declared * (1 - declared))
    return [int(index) for index in np.flatnonzero(large & (apart**2 * total > 25 * larger))]


def _bounds(arrivals: Arrivals) -> tuple[int, int]:
    """The first slice of the traffic, and the one after the last that is complete."""
    users = arrivals.users.sum(axis=1)
    total = users.sum()
    if not total:
        return 0, 0
    proper = (users >= _TRICKLE * (users @ users) / total) | (users.cumsum() > _STRAYS * total)
    first = arrivals.slices[proper.argmax()]
    return int(first), min(int(arrivals.slices[-1]) + 1, arrivals.complete_until // arrivals.width)


def _silences(arrivals: Arrivals, first: int, least: Micros) -> list[tuple[Micros, Micros]]:
    """The stretches after slice `first`, of at least this length, in which nobody came."""
    starts = arrivals.slices[(arrivals.slices >= first) & arrivals.users.any(axis=1)] * arrivals.width
    since, until = starts[:-1] + arrivals.width, starts[1:]
    long = until - since >= least
    return list(zip(since[long].tolist(), until[long].tolist(), strict=True))
