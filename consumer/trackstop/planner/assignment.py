"""Lines up the epochs in the counts with the probabilities that assigned their users."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from trackstop.inference.sample_ratio import Mismatch, find_mismatch
from trackstop.model.counts import FIRST_HOURLY_EPOCH, Counts
from trackstop.model.sums import Floats
from trackstop.model.units import HOUR
from trackstop.planner.history import Epoch, History


def _published(history: History, counts: Counts) -> Floats:
    """[E, A, J]: P(arm | segment) in each epoch of the counts, and 0 in one that was never published."""
    epochs, arms, segments = counts.users.shape
    nobody = ((0.0,) * segments,)
    by_number = {epoch.number: epoch.probabilities for epoch in history.epochs}
    tables = [by_number.get(number) or () for number in counts.epochs.tolist()]
    flat = chain.from_iterable(chain.from_iterable(table + nobody * (arms - len(table)) for table in tables))
    return np.fromiter(flat, np.float64, counts.users.size).reshape(epochs, arms, segments)


def assignable(history: History, counts: Counts) -> NDArray[np.bool_]:
    """[E, A]: false where an epoch was published with no users for the arm."""
    arms = counts.users.shape[1]
    rows = {
        epoch.number: bytes(map(any, epoch.probabilities)) for epoch in history.epochs if epoch.probabilities
    }
    unknown = b"\1" * arms
    flags = b"".join([rows.get(number, unknown).ljust(arms, b"\0") for number in counts.epochs.tolist()])
    return np.frombuffer(flags, np.bool_).reshape(-1, arms)


def mismatch_of(history: History, counts: Counts) -> Mismatch | None:
    """The sample-ratio check, against the published probabilities or another system's declared split."""
    if history.epochs[-1].probabilities is not None:
        return find_mismatch(counts.users, _published(history, counts))
    if not any(epoch.split for epoch in history.epochs):
        return None
    return find_mismatch(counts.users, _declared(history.epochs, counts))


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
