"""The wall clock, kept apart so that pure code cannot reach it by accident."""

import time
from collections.abc import Callable

from trackstop.model.units import Micros

Clock = Callable[[], Micros]


def now() -> Micros:
    return time.time_ns() // 1_000
