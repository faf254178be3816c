"""The wall clock, kept apart so that pure code cannot reach it by accident."""

import time
from collections.abc import Callable

from trackstop.model.units import SECOND, Micros

Clock = Callable[[], Micros]

MOST_SKEW: Micros = 2 * SECOND
"""Clocks that differ by more are worth a warning."""


def now() -> Micros:
    return time.time_ns() // 1_000
