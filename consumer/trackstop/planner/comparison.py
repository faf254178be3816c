"""One metric of an experiment, with its counts lined up for comparing arms."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trackstop.inference import epochs
from trackstop.inference.comparison import Arms, compare_arms, lifts_by_segment
from trackstop.inference.cycles import CycleParts, cycle_parts
from trackstop.inference.lift import Lift
from trackstop.model.counts import FIRST_HOURLY_EPOCH, MetricCounts
from trackstop.model.experiment import Experiment, Margin, Metric
from trackstop.model.sums import Floats, Ints, Sums
from trackstop.planner.population import Population


class MetricComparison:
    """Arms are numbered as in the experiment, so `lifts[arm - 1]` belongs to `arm`."""

    def __init__(
        self,
        metric: Metric,
        cells: Sums,
        population: Population,
        *,
        least_users: int,
        cycle: CycleParts | Floats | None = None,
    ) -> None:
        """`cells` is from `comparable_cells`, and `cycle` from `cycle_of`."""
        self.metric, self.cells, self.population, self.least_users = metric, cells, population, least_users
        self._cycle = cycle
        self.factors, unseen = self._factors(slice(1, None), slice(1))
        self.short_arms = [] if unseen is None else (np.flatnonzero(unseen) + 1).tolist()
        """Those that have missed some of the cycle, as an arm that was added later has."""
        self._against_control = compare_arms(
            metric, cells, slice(1, None), slice(1), population.importances_without, self.factors
        )
        self.lifts = self._against_control.lifts
        self.importances = self._against_control.importances
        self.sums = self._against_control.sums

    def between(self, arms: Ints, baselines: Ints) -> list[Lift | None]:
        """Each arm against its baseline, over the epochs that the two share."""
        factors, _ = self._factors(arms, baselines)
        return compare_arms(
            self.metric, self.cells, arms, baselines, self.population.importances_without, factors
        ).lifts

    def by_segment(self) -> list[Lift | None]:
        """[K·J], arm by arm."""
        return lifts_by_segment(self.metric, self.cells, self._against_control, self.factors)

    def in_units(self, margin: Margin, lift: Lift) -> float:
        """The gain that an arm exactly at the margin would show."""
        return margin.size * (abs(lift.baseline) if margin.relative else 1) * (1 - self.population.dilution)

    def is_held(self, arm: int, baseline: int = 0) -> bool:
        """Whether verdicts on this pair must wait, whatever the outcomes."""
        short = not self.population.ended and (arm in self.short_arms or baseline in self.short_arms)
        return short or bool(self.population.waits_for) or self.lacks_users(arm, baseline)

    def lacks_users(self, arm: int, baseline: int = 0) -> bool:
        return self.least_users > 0 and min(self._users[arm], self._users[baseline]) < self.least_users

    def _factors(self, arms: Arms, baselines: Arms) -> tuple[Floats | None, NDArray[np.bool_] | None]:
        """As `CycleParts.weigh`."""
        if self._cycle is None:
            return None, None
        h = epochs.weights(
            self.cells.map(lambda values: values[baselines]), self.cells.map(lambda values: values[arms])
        )
        if isinstance(self._cycle, CycleParts):
            factors, unseen = self._cycle.weigh(h)
            return epochs.scaled(factors, h), unseen
        # The control's are 0, and two other arms take both of theirs.
        return epochs.scaled(self._cycle[arms] + self._cycle[baselines], h), None

    @cached_property
    def _users(self) -> list[float]:
        users: list[float] = self.cells.users.sum(axis=(1, 2)).tolist()
        return users


def comparable_cells(sums: Sums, numbers: Ints, assignable: NDArray[np.bool_]) -> Sums:
    """From [E, A, J] to [A, J, E], less the users that their epoch could not have assigned.

    `numbers` [E] are the epochs', and `assignable` is [E, A]. Hours too thin to compare are merged.
    """
    starts = epoch_starts(sums, numbers)
    if not assignable.all():
        sums = sums.map(lambda values: values * assignable[..., None])
    if len(starts) < len(numbers):
        sums = sums.merged(starts)
    return sums.map(lambda values: np.ascontiguousarray(values.transpose(1, 2, 0)))


def epoch_starts(sums: Sums, numbers: Ints) -> Ints:
    """The index in `numbers` at which each epoch of `comparable_cells` starts."""
    first_hour = int(numbers.searchsorted(FIRST_HOURLY_EPOCH))
    if first_hour == len(numbers):
        return np.arange(first_hour)
    hours = epochs.merged_starts(sums.users[first_hour:].sum(axis=(1, 2)), sums.users[0].size)
    return np.concatenate([np.arange(first_hour), first_hour + hours])


def cycle_of(
    experiment: Experiment, counted: MetricCounts, numbers: Ints, population: Population
) -> CycleParts | Floats | None:
    """What weighs the epochs: the parts of the cycle, or an export's factors [A, J, E]."""
    if not experiment.cycle:
        return None
    given, typical = counted.cycle_weights, population.typical
    if given is not None and given.any():
        return given[epoch_starts(counted.mature, numbers)].transpose(1, 2, 0)
    if typical is None or counted.arrivals is None or not counted.mature.users.any():
        return None
    if experiment.mode == "active":  # A segment's own pattern is then the planner's doing.
        typical = typical.sum(axis=1, keepdims=True)
    starts = epoch_starts(counted.mature, numbers)
    users = counted.mature.users.sum(axis=(1, 2))
    return cycle_parts(counted.arrivals, experiment.cycle, typical, numbers, users, starts)
