"""The mix of segments, read from when users arrived."""

import math
from collections.abc import Sequence

import numpy as np

from trackstop.counts import Arrivals, Floats
from trackstop.units import Micros

_STRAYS = 0.001
"""The part of all users that may come before the traffic proper, as testers do, and start no cycle."""
_MOVING = 0.02
"""The mean square contingency of segment and time above which a mix is worth a warning."""


def span(arrivals: Arrivals) -> Micros:
    """How long a stretch of traffic is mature."""
    first, end = _bounds(arrivals)
    return max(end - first, 0) * arrivals.width


def whole_cycles(
    arrivals: Arrivals, cycle: Micros, pauses: Sequence[tuple[Micros, Micros]] = ()
) -> Floats | None:
    """Users by segment [J] in the whole cycles that are mature, or None if there is no such cycle yet.

    No cycle spans one of the `pauses` (ascending), unless it is too short to miss much of the cycle.
    """
    width, (first, end) = arrivals.width, _bounds(arrivals)
    # Traffic began somewhere within the first slice, so only its end is sure to start a whole cycle.
    if end <= first or arrivals.complete_until < (first + 1) * width + cycle:
        return None
    stretches, begin = [], first
    for since, until in pauses:
        if until - since > max(width, cycle // 24):
            stretches.append((begin, min(since // width, end)))
            begin = max(begin, -(-until // width))
    stretches.append((begin, end))

    users = np.zeros(arrivals.users.shape[1])
    slices_per_cycle = round(cycle / width, 3)
    for begin, stop in stretches:
        if begin == first and stop - first - 1 >= slices_per_cycle:
            begin += 1
        length = round(max(stop - begin, 0) // slices_per_cycle * slices_per_cycle)
        low, high = np.searchsorted(arrivals.slices, (begin, begin + length))
        users += arrivals.users[low:high].sum(axis=0)
    return users if users.any() else None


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
    running = arrivals.users.sum(axis=1).cumsum()
    if not len(running) or not running[-1]:
        return 0, 0
    first = arrivals.slices[np.searchsorted(running, _STRAYS * running[-1])]
    return int(first), min(int(arrivals.slices[-1]) + 1, arrivals.complete_until // arrivals.width)
