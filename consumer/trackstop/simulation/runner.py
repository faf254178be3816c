"""Many simulated runs of one experiment."""

import math
import statistics
from dataclasses import dataclass

from trackstop.model.experiment import Experiment
from trackstop.planner.pauses import enrolled_part
from trackstop.simulation.samplers import Sampler
from trackstop.simulation.scoring import Run
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.watched import watched_trial
from trackstop.simulation.workers import Progress, in_parallel
from trackstop_allocator.errors import InvalidInputError

DEFAULT_MAX_USERS = 1_000_000_000
"""A tie is never decided without a margin, so a run needs an end."""

MOST_USERS = 10**15
"""Counts are floats, which hold whole numbers exactly up to 9e15."""
_MOST_HOURS = 2 * 365 * 24


@dataclass(frozen=True)
class Summary:
    runs: tuple[Run, ...]

    @property
    def mean_users(self) -> float:
        """An undecided run counts with the users at which it was given up."""
        return statistics.fmean(run.users for run in self.runs)

    @property
    def users_standard_error(self) -> float:
        users = [run.users for run in self.runs]
        return statistics.stdev(users) / math.sqrt(len(users)) if len(users) > 1 else 0.0

    @property
    def error_rate(self) -> float:
        return statistics.fmean(run.wrong for run in self.runs)

    @property
    def decided_rate(self) -> float:
        return statistics.fmean(run.decided for run in self.runs)

    @property
    def win_rates(self) -> tuple[float, ...]:
        return tuple(map(statistics.fmean, zip(*(run.won for run in self.runs), strict=True)))

    @property
    def ship_rates(self) -> tuple[float, ...]:
        arms = range(len(self.runs[0].won))
        return tuple(statistics.fmean(run.shipped == arm for run in self.runs) for arm in arms)


def simulate(
    experiment: Experiment,
    traffic: Traffic,
    *,
    runs: int,
    seed: int,
    sampler: Sampler = "track_and_stop",
    max_users: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Summary:
    """A run ends at its decision, or at the lower of `max_users` and the experiment's own limit.

    If users have times, it ends after two years at most.
    """
    visitors = min((n for n in (max_users, experiment.max_users) if n is not None), default=DEFAULT_MAX_USERS)
    if not 1 <= visitors <= MOST_USERS:
        raise InvalidInputError(f"max users must be from 1 to {MOST_USERS:,}, not {visitors:,}")
    if rate := traffic.users_per_hour:
        # The planner applies the experiment's own limit, and then waits for its users to mature.
        wanted = (max_users or DEFAULT_MAX_USERS) / max(enrolled_part(experiment), 1 / MOST_USERS)
        visitors = round(min(wanted, rate * _MOST_HOURS, MOST_USERS))
    trial = watched_trial(traffic.deciding_part(experiment), traffic, sampler, visitors)
    return Summary(tuple(in_parallel(trial, runs=runs, seed=seed, workers=workers, progress=progress)))
