"""Adds up users into `Counts`."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from trackstop.events.placement import place
from trackstop.model.counts import Arrivals, Counts, MetricCounts, hourly_epoch, slice_width
from trackstop.model.experiment import Experiment
from trackstop.model.sums import Sums
from trackstop.model.units import Micros
from trackstop_allocator.errors import InvalidInputError

Cell = int
"""arm * segments + segment, so cells are ordered by arm and then by segment."""

_MAX_SUMS = 20_000_000


def epoch_of(epoch: int | None, ts: Micros | None) -> int:
    return epoch if epoch is not None else 0 if ts is None else hourly_epoch(ts)


class Tally:
    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._segments = len(experiment.segment_names)
        self._width = slice_width(experiment)
        self._cap = 1.0 if experiment.metric.family == "bernoulli" else experiment.metric.cap or math.inf
        self._sums: defaultdict[tuple[int, Cell], list[float]] = defaultdict(lambda: [0.0] * 8)
        self._arrivals: Counter[tuple[int, int]] = Counter()
        self.users_in_two_arms = 0
        self.cell_of: Callable[[str, str | None], Cell] = lru_cache(maxsize=16_384)(self._cell_of)
        """Raises Rejected."""

    def add_user(
        self, ts: Micros | None, epoch: int, cell: Cell, outcome: float, mature: bool = True
    ) -> None:
        """`outcome` is the number of conversions, or for a Gaussian metric their sum, before any cap."""
        sums = self._sums[epoch, cell]
        sums[0] += 1
        if mature:
            sums[2] += 1
            if ts is not None:
                self._arrivals[ts // self._width, cell % self._segments] += 1
        if outcome:
            outcome = max(-self._cap, min(self._cap, outcome))
            sums[1] += outcome
            sums[6] += outcome * outcome
            sums[7] += 1
            if mature:
                sums[3] += outcome
                sums[4] += outcome * outcome
                sums[5] += 1

    def add_cell(
        self,
        ts: Micros | None,
        epoch: int,
        cell: Cell,
        *,
        users: float,
        total: float,
        squares: float,
        nonzero: float,
    ) -> None:
        sums = self._sums[epoch, cell]
        for index, amount in enumerate((users, total, users, total, squares, nonzero, squares, nonzero)):
            sums[index] += amount
        if ts is not None:
            self._arrivals[ts // self._width, cell % self._segments] += int(users)

    def note_arms(self, cells: list[Cell]) -> None:
        """The cells of one user's exposures."""
        self.users_in_two_arms += min(cells) // self._segments != max(cells) // self._segments

    def counts(self, rejected: Mapping[str, int], mature_until: Micros | None = None) -> Counts:
        epochs = sorted({epoch for epoch, _ in self._sums})
        arms = len(self._experiment.arms)
        if len(epochs) * arms * self._segments > _MAX_SUMS:
            raise InvalidInputError(
                f"the data spans {len(epochs):,} hours or epochs, too many for so many cells"
            )
        position = {epoch: index for index, epoch in enumerate(epochs)}
        table = np.zeros((8, len(epochs), arms, self._segments))
        for (epoch, cell), sums in self._sums.items():
            table[:, position[epoch], *divmod(cell, self._segments)] = sums
        return Counts(
            epochs=np.array(epochs, dtype=np.int64),
            goal=MetricCounts(
                everyone=Sums.from_squares(
                    users=table[0], total=table[1], squares=table[6], nonzero=table[7]
                ),
                mature=Sums.from_squares(users=table[2], total=table[3], squares=table[4], nonzero=table[5]),
                arrivals=self._arrivals_until(mature_until),
            ),
            users_in_two_arms=self.users_in_two_arms,
            rejected=dict(rejected),
        )

    def _cell_of(self, arm: str, segment: str | None) -> Cell:
        arm_index, segment_index = place(self._experiment, arm, segment)
        return arm_index * self._segments + segment_index

    def _arrivals_until(self, mature_until: Micros | None) -> Arrivals | None:
        if not self._arrivals:
            return None
        slices = sorted({number for number, _ in self._arrivals})
        position = {number: index for index, number in enumerate(slices)}
        users = np.zeros((len(slices), self._segments))
        for (number, segment), count in self._arrivals.items():
            users[position[number], segment] = count
        # The file says nothing of the time after its last user, so that time completes no cycle.
        end = (slices[-1] + 1) * self._width
        return Arrivals(
            width=self._width,
            slices=np.array(slices, dtype=np.int64),
            users=users,
            complete_until=end if mature_until is None else min(end, mature_until),
        )
