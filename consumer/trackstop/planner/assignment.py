"""Lines up the epochs in the counts with the probabilities that assigned their users."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from trackstop.inference.sample_ratio import Mismatch, find_mismatch
from trackstop.model.counts import FIRST_HOURLY_EPOCH, Counts
from trackstop.model.sums import Floats
from trackstop.model.units import HOUR
from trackstop.planner.history import Epoch, History


class Assignment:
    """What the published plans, or another system's declared split, say of the epochs in the counts."""

    def __init__(self, history: History, counts: Counts) -> None:
        self._epochs, self._counts = history.epochs, counts
        by_number = {epoch.number: epoch.probabilities for epoch in history.epochs}
        self._tables = list(map(by_number.get, counts.epochs.tolist()))

    @cached_property
    def assignable(self) -> NDArray[np.bool_]:
        """[E, A]: false where an epoch was published with no users for the arm."""
        if not any(self._tables):
            return np.ones(self._counts.users.shape[:2], np.bool_)
        allowed: NDArray[np.bool_] = np.einsum("eaj->ea", self._published) > 0
        if not all(self._tables):
            allowed[[not table for table in self._tables]] = True
        return allowed

    @cached_property
    def mismatch(self) -> Mismatch | None:
        """The sample-ratio check."""
        if self._epochs[-1].probabilities is not None:
            return find_mismatch(self._counts.users, self._published)
        if not any(epoch.split for epoch in self._epochs):
            return None
        return find_mismatch(self._counts.users, _declared(self._epochs, self._counts))

    @cached_property
    def _published(self) -> Floats:
        """[E, A, J]: P(arm | segment), and 0 in an epoch that was never published."""
        shape = self._counts.users.shape
        arms, nobody = shape[1], ((0.0,) * shape[2],)
        rows: list[tuple[float, ...]] = []
        for table in self._tables:
            rows += table or ()
            if not table or len(table) < arms:
                rows += nobody * (arms - len(table or ()))
        return np.fromiter(chain.from_iterable(rows), np.float64, math.prod(shape)).reshape(shape)


def _declared(epochs: Sequence[Epoch], counts: Counts) -> Floats:
    """[E, A, J], all 0 where the split is not known: in the hour of an edit to it, or in undated epochs."""
    turns = [
        epoch for index, epoch in enumerate(epochs) if not index or epoch.split != epochs[index - 1].split
    ]
    hours = [FIRST_HOURLY_EPOCH + turn.started_at // HOUR for turn in turns[1:]]
    probabilities = np.zeros(counts.users.shape)
    for row, number in enumerate(counts.epochs.tolist()):
        known = not hours or (number >= FIRST_HOURLY_EPOCH and number not in hours)
        if known and (split := turns[bisect_right(hours, number)].split):
            probabilities[row, : len(split)] = np.array(split)[:, None]
    return probabilities
