"""Weighs epochs so that each part of a cycle counts by its share of the users, on whatever day one looks.

The parts are hidden segments. Part d has the importance β_d, and epoch e has the fraction f_ed of its users
in it:

    H_d = Σ_e f_ed·h_e        u_e = Σ_d f_ed·β_d / H_d

Shapes are those of `inference.epochs`, with T for slices, D for parts, and P for pieces. A piece holds the
users of one epoch in one part.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trackstop.model.counts import FIRST_HOURLY_EPOCH, Arrivals
from trackstop.model.sums import Floats, Ints
from trackstop.model.units import HOUR, Micros

_PARTS = 28
_SLIGHT_SHARE = 0.005
_FEW_PAIRS = 5
"""A part with less than either is never weighed up, or its few users would decide the variance."""
_UNSEEN = 0.03
"""The share of the cycle that a pair may have missed."""
_TRACE = 1e-9


@dataclass(frozen=True, slots=True, kw_only=True)
class CycleParts:
    importances: Floats
    """[J, D], β."""
    overall: Floats
    """[D], β of all segments together."""
    epochs: Ints
    parts: Ints
    """[P], each piece's. The epochs ascend."""
    fractions: Floats
    """[J, P], f."""

    def weigh(self, h: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """u [K, J, E], and whether each pair [K] has yet to be compared in some of the cycle."""
        by_part = (h[..., self.epochs] * self.fractions) @ np.eye(len(self.overall))[self.parts]
        due = self.importances * h.sum(axis=2, keepdims=True)
        ratios = np.divide(due, by_part, out=np.ones_like(due), where=by_part > 0)
        slight = (self.importances < _SLIGHT_SHARE) | (due < _FEW_PAIRS)
        ratios = np.where(slight, np.minimum(ratios, 1), ratios)
        factors, starts = np.ones_like(h), np.flatnonzero(np.diff(self.epochs, prepend=-1))
        factors[..., self.epochs[starts]] = np.add.reduceat(
            ratios[..., self.parts] * self.fractions, starts, 2
        )
        return factors, ~by_part.any(axis=1) @ self.overall > _UNSEEN


def cycle_parts(
    arrivals: Arrivals, cycle: Micros, typical: Floats, numbers: Ints, users: Floats, merged: Ints
) -> CycleParts:
    """`typical` [T, J] holds the users who set β. `numbers` and `users` [E] are the epochs' and their mature
    users. Epochs are then joined in runs, which start at the indices `merged`.

    Counts do not say when an epoch's users came. But epochs follow each other, so their users are laid end to
    end along the arrivals.
    """
    count = min(_PARTS, cycle // arrivals.width)
    part_of = arrivals.slices * arrivals.width % cycle * count // cycle
    importances = typical.T @ np.eye(count)[part_of]
    overall = importances.sum(axis=0) / importances.sum()
    importances += _TRACE * overall

    came = arrivals.users.sum(axis=1)
    slice_ends, epoch_ends = (
        _in_order_of_epochs(arrivals, came, numbers, users).cumsum(),
        np.add.reduceat(users, merged).cumsum(),
    )
    slice_ends *= max(epoch_ends[-1] / slice_ends[-1], 1)  # Some rows of a table may have no time.
    cuts = np.union1d(np.append(slice_ends[slice_ends < epoch_ends[-1]], 0), epoch_ends)
    sizes = np.diff(cuts)
    middles, sizes = (cuts[1:] - sizes / 2)[sizes > 1e-3], sizes[sizes > 1e-3]
    slices, epochs = slice_ends.searchsorted(middles) % len(came), epoch_ends.searchsorted(middles)

    keys = epochs * count + part_of[slices]
    order = keys.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    mixes = arrivals.users[slices] / came[slices, None] + _TRACE
    pieces = np.add.reduceat((sizes[:, None] * mixes)[order], starts)
    epochs, parts = np.divmod(keys[order][starts], count)
    first = np.diff(epochs, prepend=-1) > 0
    pieces /= np.add.reduceat(pieces, np.flatnonzero(first))[first.cumsum() - 1]
    return CycleParts(
        importances=importances / importances.sum(axis=1, keepdims=True),
        overall=overall,
        epochs=epochs,
        parts=parts,
        fractions=pieces.T,
    )


def _in_order_of_epochs(arrivals: Arrivals, came: Floats, numbers: Ints, users: Floats) -> Floats:
    """[T] or [2·T]. If plans assigned only some users, theirs come first, then those of clock hours."""
    by_clock = numbers >= FIRST_HOURLY_EPOCH
    if by_clock.all() or not by_clock.any():
        return came
    hours, hour_of = np.unique(arrivals.slices * arrivals.width // HOUR, return_inverse=True)
    places = hours.searchsorted(numbers[by_clock] - FIRST_HOURLY_EPOCH).clip(max=len(hours) - 1)
    part = np.bincount(places, users[by_clock], len(hours)) / np.maximum(np.bincount(hour_of, came), 1)
    unplanned = came * np.minimum(part, 1)[hour_of]
    return np.concatenate([came - unplanned, unplanned])
