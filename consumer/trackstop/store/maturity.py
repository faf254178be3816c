"""When users mature, and whether those who have are only part of a backfill.

Users mature together, at a whole second called `due`. It is even for those who mature by their own time,
and odd for those of a backfill, who mature by their arrival. `places` in rules.lua works it out for each metric.
"""

import numpy as np
from numpy.typing import NDArray

from trackstop.model.sums import Floats, Ints
from trackstop.model.units import SECOND, Micros

_STEPS_A_WAIT = 40
_NEAR_STEPS = 2
_BACKFILL_SHARE = 0.05
"""Below it, late users are stragglers. A steady stream of them must not hold verdicts back for ever."""


def due_step(wait: Micros) -> Micros:
    """2.5% of the users' wait, in an even number of seconds and at least two."""
    return max(1, wait // (_STEPS_A_WAIT * 2 * SECOND)) * 2 * SECOND


def near_seconds(wait: Micros) -> int:
    """Rows are not compacted until the watermark is this far past them, so that `cuts_backfill` sees them."""
    return _NEAR_STEPS * due_step(wait) // SECOND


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
