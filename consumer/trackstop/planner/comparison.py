"""One metric of an experiment, with its counts lined up for comparing arms."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trackstop.inference import epochs
from trackstop.inference.comparison import compare_arms, lifts_by_segment
from trackstop.inference.lift import Lift
from trackstop.model.counts import FIRST_HOURLY_EPOCH
from trackstop.model.experiment import Margin, Metric
from trackstop.model.sums import Ints, Sums
from trackstop.planner.population import Population


class MetricComparison:
    """Arms are numbered as in the experiment, so `lifts[arm - 1]` belongs to `arm`."""

    def __init__(self, metric: Metric, cells: Sums, population: Population, *, least_users: int) -> None:
        """`cells` is from `comparable_cells`."""
        self.metric, self.cells, self.population, self.least_users = metric, cells, population, least_users
        self._against_control = compare_arms(
            metric, cells, slice(1, None), slice(1), population.importances_without
        )
        self.lifts = self._against_control.lifts
        self.importances = self._against_control.importances
        self.sums = self._against_control.sums

    def between(self, arms: Ints, baselines: Ints) -> list[Lift | None]:
        """Each arm against its baseline, over the epochs that the two share."""
        return compare_arms(
            self.metric, self.cells, arms, baselines, self.population.importances_without
        ).lifts

    def by_segment(self) -> list[Lift | None]:
        """[K·J], arm by arm."""
        return lifts_by_segment(self.metric, self.cells, self._against_control)

    def in_units(self, margin: Margin, lift: Lift) -> float:
        """The gain that an arm exactly at the margin would show."""
        return margin.size * (abs(lift.baseline) if margin.relative else 1) * (1 - self.population.dilution)

    def is_held(self, arm: int, baseline: int = 0) -> bool:
        """Whether verdicts on this pair must wait, whatever the outcomes."""
        return bool(self.population.waits_for) or self.lacks_users(arm, baseline)

    def lacks_users(self, arm: int, baseline: int = 0) -> bool:
        return self.least_users > 0 and min(self._users[arm], self._users[baseline]) < self.least_users

    @cached_property
    def _users(self) -> list[float]:
        users: list[float] = self.cells.users.sum(axis=(1, 2)).tolist()
        return users


def comparable_cells(sums: Sums, numbers: Ints, assignable: NDArray[np.bool_]) -> Sums:
    """From [E, A, J] to [A, J, E], less the users that their epoch could not have assigned.

    `numbers` [E] are the epochs', and `assignable` is [E, A]. Hours too thin to compare are merged.
    """
    if not assignable.all():
        sums = sums.map(lambda values: values * assignable[..., None])
    first_hour = int(numbers.searchsorted(FIRST_HOURLY_EPOCH))
    if first_hour < len(numbers):
        hours = epochs.merged_starts(sums.users[first_hour:].sum(axis=(1, 2)), sums.users[0].size)
        if first_hour + len(hours) < len(numbers):
            sums = sums.merged(np.concatenate([np.arange(first_hour), first_hour + hours]))
    return sums.map(lambda values: np.ascontiguousarray(values.transpose(1, 2, 0)))
