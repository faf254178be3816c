"""Finds the stretches in which a metric's events were missing while exposures went on.

Time is measured in exposures, so a quiet night is no stretch at all. A metric's rate comes from the lengths g
of its other silences, as 2·Σg/Σg². That is the rate of a Poisson stream, and of the bursts in a bursty one,
since the silences within a burst have no length.
"""

from typing import NamedTuple

import numpy as np

from trackstop.model.counts import Activity
from trackstop.model.sums import Floats, Ints
from trackstop.model.units import Micros

EVENTS_MISSED = 30
"""A silence is a gap once it should have held this many events."""
_STEADY_BINS = 18
"""A stream that is heard in this many bins for each of its long silences is steady, and not bursty."""


class Gap(NamedTuple):
    start: Micros
    end: Micros
    is_open: bool
    """No event has come since."""


def gaps(activity: Activity, *, lateness: Micros, first_delay: Micros = 0) -> list[Gap]:
    """In the order of time. Events may lag exposures by `lateness`, and the first by `first_delay` more."""
    width = activity.width
    past = activity.bins * width < activity.until
    bins, exposures, events = activity.bins[past], activity.exposures[past], activity.events[past]
    heard = np.flatnonzero(events)
    if not len(heard) or len(heard) == len(bins):
        return []
    # Silence i lies between the bins heard[i - 1] and heard[i]. The first and the last are open on one side.
    firsts = np.append(0, heard + 1)
    ends = np.append(bins[heard] * width, activity.until)
    before = np.append(0, exposures.cumsum())
    lengths = before[np.append(heard, len(bins))] - before[firsts]
    allowed = np.full(len(ends), lateness)
    allowed[0] += first_delay
    overdue = before[np.maximum(bins.searchsorted((ends - allowed) // width), firsts)] - before[firsts]

    within = exposures[heard]
    found = _outliers(lengths, overdue, within.sum(), (2 * within**2 / (events[heard] + 2)).sum())
    starts = np.append(bins[0], bins[heard] + 1) * width
    return [Gap(int(starts[index]), int(ends[index]), bool(index == len(heard))) for index in np.sort(found)]


def _outliers(lengths: Floats, overdue: Floats, other_total: float, other_squares: float) -> Ints:
    """The silences that are gaps, by the rate of all shorter ones.

    Several outages would hide each other, so they are tested together, while they hold under half of the
    exposures or the stream is steady. Otherwise they are the spaces between bursts.
    """
    order = np.argsort(-overdue, kind="stable")

    def after(values: Floats) -> Floats:
        return np.append(values[order][:0:-1].cumsum()[::-1], 0)

    total, squares = after(lengths) + other_total, after(lengths**2) + other_squares
    is_gap = (total > 0) & (overdue[order] * 2 * total >= EVENTS_MISSED * squares)
    is_steady = np.arange(2, len(order) + 1) * _STEADY_BINS < len(order)
    is_gap[1:] &= is_steady | (2 * total[1:] > lengths.sum() + other_total)
    return order[: np.flatnonzero(is_gap).max(initial=-1) + 1]
