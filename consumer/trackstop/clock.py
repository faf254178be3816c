"""The wall clock, kept apart so that pure code cannot reach it by accident."""

import time
from collections.abc import Callable

from trackstop.model.units import SECOND, Micros

Clock = Callable[[], Micros]

MOST_SKEW: Micros = 2 * SECOND
"""Clocks that differ by more are worth a warning."""


def now() -> Micros:
    return time.time_ns() // 1_000


def least_skew(*, asked_at: Micros, theirs: Micros, answered_at: Micros) -> Micros:
    """How far another clock is from ours at least. The wait for its answer is no skew."""
    return max(asked_at - theirs, theirs - answered_at)
