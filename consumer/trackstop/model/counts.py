"""Sufficient statistics: the boundary between data and statistics.

The store, `analyze` and the simulator all produce `Counts`, and the planner reads nothing else.
Shapes use E for epochs, A for arms (the control first), J for `Experiment.segment_names` and T for slices.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from trackstop.model.experiment import Experiment
from trackstop.model.units import HOUR, Micros

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

FIRST_HOURLY_EPOCH = 1 << 20
"""Epoch numbers from here up are clock hours, for users whom no published plan assigned."""

_SLICES_PER_CYCLE = 24


def hourly_epoch(ts: Micros) -> int:
    return FIRST_HOURLY_EPOCH + ts // HOUR


def slice_width(experiment: Experiment) -> Micros:
    """How finely `Arrivals` cuts time."""
    return min(HOUR, experiment.cycle // _SLICES_PER_CYCLE) if experiment.cycle else HOUR


@dataclass(frozen=True, kw_only=True)
class Arrivals:
    """Mature users by exposure time, from which whole cycles and a moving mix of segments are read."""

    width: Micros
    slices: Ints
    """[T], ascending, with gaps where nobody came. Slice s covers [s * width, (s + 1) * width)."""
    users: Floats
    """[T, J]"""
    complete_until: Micros
    """The users exposed before this instant are mature, but for a few stragglers."""


@dataclass(frozen=True, kw_only=True)
class Counts:
    epochs: Ints
    """[E], ascending. It may hold numbers that the planner never published, and omit empty epochs."""
    users: Floats
    """[E, A, J], mature or not."""
    total: Floats
    """[E, A, J], the sum of those users' outcomes so far."""
    mature_users: Floats
    mature_total: Floats
    mature_squares: Floats
    mature_nonzero: Floats
    """[E, A, J], mature users whose outcome is not 0."""
    arrivals: Arrivals | None = None
    """None for data without times."""
    inside_backfill: bool = False
    """A backfill is maturing, in an order that may follow the outcomes."""
    users_in_two_arms: int = 0
    rejected: Mapping[str, int] = field(default_factory=dict)
    """Events or rows meant for this experiment that could not be used, by `Rejected.reason`."""
    losses: tuple[str, ...] = ()
    """One sentence for each stretch of events that was lost before it was counted."""
