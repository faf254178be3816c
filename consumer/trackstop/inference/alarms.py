"""Tests that the data is whole: each arm has its share of the users, and no stream has a gap.

Time is measured in exposures, so a quiet night is no stretch at all. A metric's rate comes from the lengths g
of its other silences, as 2·Σg/Σg². That is the rate of a Poisson stream, and of the bursts in a bursty one,
since the silences within a burst have no length.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trackstop.model.counts import Activity
from trackstop.model.sums import Floats, Ints
from trackstop.model.units import Micros

FALSE_ALARM = 0.001
"""The chance that a sound experiment ever raises the alarm."""

_TILTS = np.outer([-1, 1], 4 * 0.5 ** np.arange(12)).ravel()
"""Shifts of an arm's log-odds, from 0.2% to all but a total loss."""
_WORTH_A_LOOK = 2.5
"""Below this z-score the e-value is taken as 0, which is valid and spares nearly every call the work."""


@dataclass(frozen=True, kw_only=True)
class Mismatch:
    arm: int
    segment: int | None
    """None when it is the arm as a whole."""
    users: float
    expected: float


def find_mismatch(users: Floats, probabilities: Floats) -> Mismatch | None:
    """Both arrays are [E, A, J]. Users of an arm with probability 0 are left out.

    For an arm with n of N users at probability p, exp(θn)/(1 − p + p·e^θ)^N has mean 1 however p was chosen
    from the past. The e-value is its product over epochs, averaged over θ and the arms. Half of the weight is
    on whole arms, and half on single segments, where a broken client usually shows first.
    """
    users = users * (probabilities > 0)
    everyone = users.sum(axis=1, keepdims=True)
    expected = everyone * probabilities
    variance = _with_whole_arms((expected * (1 - probabilities)).sum(axis=0))
    seen, due = _with_whole_arms(users.sum(axis=0)), _with_whole_arms(expected.sum(axis=0))
    z = (seen - due) / np.sqrt(np.maximum(variance, 1e-9))
    suspects = np.flatnonzero(np.abs(z).max(axis=1) > _WORTH_A_LOOK)
    if not len(suspects):
        return None

    arms, segments = users.shape[1:]
    growth = np.log1p(probabilities[:, suspects, :, None] * np.expm1(_TILTS))
    normaliser = _with_whole_arms(np.einsum("ej,eajt->ajt", everyone[:, 0], growth))
    log_terms = seen[suspects, :, None] * _TILTS - normaliser - math.log(2 * arms * len(_TILTS))
    log_terms[:, :-1] -= math.log(segments)
    if np.logaddexp.reduce(log_terms, axis=None) < -math.log(FALSE_ALARM):
        return None

    # Users get lost far more often than invented, so name the arm that is furthest short.
    arm, segment = divmod(int(z.argmin()), segments + 1)
    return Mismatch(
        arm=arm,
        segment=segment if segment < segments > 1 else None,
        users=float(seen[arm, segment]),
        expected=float(due[arm, segment]),
    )


def _with_whole_arms(by_segment: Floats) -> Floats:
    """[A, J, ...] to [A, J + 1, ...], with the sum over segments last."""
    return np.concatenate([by_segment, by_segment.sum(axis=1, keepdims=True)], axis=1)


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
