"""Keeps a simulated run's counts, as the store would."""

from collections import deque

import numpy as np

from trackstop.model.counts import FIRST_HOURLY_EPOCH, Arrivals, Counts, MetricCounts
from trackstop.model.sums import Floats, Ints, Sums
from trackstop.model.units import HOUR, Micros


class Tally:
    """Batches are [4, P, A, J]: the users, sum, sum of squares and non-zero count of P pieces."""

    def __init__(self, arms: int, segments: int, *, wait: Micros | None, hourly_epochs: bool) -> None:
        """Users are mature `wait` after the end of their hour. With None they are mature at once."""
        self._wait, self._hourly_epochs = wait, hourly_epochs
        self._mature: Floats = np.zeros((4, 64, arms, segments))
        self._young: Floats = np.zeros((4, 64, arms, segments))
        self._arrivals: Floats = np.zeros((1, 64, segments))
        self._epochs, self._mature_hours = 1, 0
        self._waiting: deque[tuple[Ints, Ints, Floats, Floats]] = deque()

    def add(self, epoch: int, batch: Floats, hours: Ints | None, promptness: Floats | None) -> None:
        rows = hours if hours is not None and self._hourly_epochs else np.full(batch.shape[1], epoch)
        self._epochs = max(self._epochs, int(rows[-1]) + 1)
        self._mature, self._young = (
            _with_room(self._mature, self._epochs),
            _with_room(self._young, self._epochs),
        )
        if hours is None:
            self._mature[:, epoch] += batch.sum(axis=1)
            return
        shown = batch if promptness is None else np.concatenate([batch[:1], batch[1:] * promptness[:, None]])
        self._enter(self._young, rows, shown)
        self._waiting.append((hours, rows, batch, shown))

    def counts(self, now: Micros, arms: int) -> Counts:
        """For the first `arms` arms. The arrays are views, good until the next call."""
        arrivals = None if self._wait is None else self._ripen(max(now - self._wait, 0))
        mature = self._mature[:, : self._epochs, :arms]
        everyone = mature if arrivals is None else mature + self._young[:, : self._epochs, :arms]
        return Counts(
            epochs=np.arange(self._epochs) + FIRST_HOURLY_EPOCH * self._hourly_epochs,
            goal=MetricCounts(everyone=_named(everyone), mature=_named(mature), arrivals=arrivals),
        )

    def _ripen(self, until: Micros) -> Arrivals:
        complete = until // HOUR
        self._arrivals = _with_room(self._arrivals, complete)
        for _ in range(len(self._waiting)):
            hours, rows, batch, shown = self._waiting.popleft()
            if ripe := int(hours.searchsorted(complete)):
                self._enter(self._mature, rows[:ripe], batch[:, :ripe])
                self._enter(self._young, rows[:ripe], -shown[:, :ripe])
                self._arrivals[0, hours[:ripe]] += batch[0, :ripe].sum(axis=1)
                self._mature_hours = max(self._mature_hours, int(hours[ripe - 1]) + 1)
            if ripe < len(hours):
                self._waiting.append((hours[ripe:], rows[ripe:], batch[:, ripe:], shown[:, ripe:]))
        hours_seen = self._mature_hours
        users = self._arrivals[0, :hours_seen]
        return Arrivals(width=HOUR, slices=np.arange(hours_seen), users=users, complete_until=complete * HOUR)

    def _enter(self, sums: Floats, rows: Ints, pieces: Floats) -> None:
        if self._hourly_epochs:
            sums[:, rows] += pieces
        else:
            sums[:, rows[0]] += pieces.sum(axis=1)


def _named(sums: Floats) -> Sums:
    users, total, squares, nonzero = sums
    return Sums.from_squares(users=users, total=total, squares=squares, nonzero=nonzero)


def _with_room(sums: Floats, length: int) -> Floats:
    """At least `length` long on the second axis."""
    if length <= sums.shape[1]:
        return sums
    return np.concatenate([sums, np.zeros((len(sums), length, *sums.shape[2:]))], axis=1)
