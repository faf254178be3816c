"""When users mature, and whether those who have are only part of a backfill.

Users mature together, at a whole second called `due`. It is even for those who mature by their own time,
and odd for those of a backfill, who mature by their arrival.
"""

import numpy as np
from numpy.typing import NDArray

from trackstop.model.experiment import Experiment
from trackstop.model.sums import Floats, Ints
from trackstop.model.units import SECOND, Micros

_STEPS_A_WAIT = 40
_NEAR_STEPS = 2
_BACKFILL_SHARE = 0.05
"""Below it, late users are stragglers. A steady stream of them must not hold verdicts back for ever."""


def due_step(experiment: Experiment) -> Micros:
    """2.5% of the users' wait, in an even number of seconds and at least two."""
    wait = experiment.wait
    return max(1, wait // (_STEPS_A_WAIT * 2 * SECOND)) * 2 * SECOND


def backfill_due(waited: Micros, step: Micros) -> int:
    """The first odd `due` after that instant."""
    return ((waited - SECOND) // step + 1) * step // SECOND + 1


def near_seconds(experiment: Experiment) -> int:
    """Rows are not compacted until the watermark is this far past them, so that `cuts_backfill` sees them."""
    return _NEAR_STEPS * due_step(experiment) // SECOND


def cuts_backfill(due: Ints, *, mature: NDArray[np.bool_], near: NDArray[np.bool_], sizes: Floats) -> bool:
    """Whether the watermark stands inside a backfill, or just before one.

    A backfill's order may follow the outcomes, as in a sorted table, so a part of it is no random sample.
    All arguments are by row. `near` marks those due within `near_seconds` of the watermark, on either side.
    `sizes` [rows, 2] has their users, and those of them whose outcome is not 0.
    """
    backfilled, waiting = due % 2 == 1, ~mature & (sizes[:, 0] > 0)
    if not (near & backfilled & waiting).any():
        return False
    # Rows that share one recent time turn into a backfill part of the way through. Among live traffic the
    # first part cannot be told from it.
    if (waiting & ~backfilled).any():
        near = near & backfilled
    return bool((sizes[near].sum(axis=0) > _BACKFILL_SHARE * sizes[mature | near].sum(axis=0)).any())
