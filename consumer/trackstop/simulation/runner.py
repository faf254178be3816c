"""Many simulated runs of one experiment."""

import math
import statistics
from dataclasses import dataclass

from trackstop.model.experiment import Experiment
from trackstop.simulation.engine import Outcome
from trackstop.simulation.samplers import Sampler
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.watched import watched_trial
from trackstop.simulation.workers import Progress, in_parallel
from trackstop_allocator.errors import InvalidInputError

DEFAULT_MAX_USERS = 1_000_000_000
"""A tie is never decided without a margin, so a run needs an end."""

MOST_USERS = 10**15
"""Counts are floats, which hold whole numbers exactly up to 9e15."""


@dataclass(frozen=True)
class Summary:
    outcomes: tuple[Outcome, ...]

    @property
    def mean_users(self) -> float:
        """An undecided run counts with the users at which it was given up."""
        return statistics.fmean(outcome.users for outcome in self.outcomes)

    @property
    def users_standard_error(self) -> float:
        users = [outcome.users for outcome in self.outcomes]
        return statistics.stdev(users) / math.sqrt(len(users)) if len(users) > 1 else 0.0

    @property
    def error_rate(self) -> float:
        return statistics.fmean(outcome.wrong for outcome in self.outcomes)

    @property
    def decided_rate(self) -> float:
        return statistics.fmean(outcome.decided for outcome in self.outcomes)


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
    """A run ends at its decision, or at the lower of `max_users` and the experiment's own limit."""
    visitors = min((n for n in (max_users, experiment.max_users) if n is not None), default=DEFAULT_MAX_USERS)
    if not 1 <= visitors <= MOST_USERS:
        raise InvalidInputError(f"max users must be from 1 to {MOST_USERS:,}, not {visitors:,}")
    trial = watched_trial(experiment, traffic, sampler, visitors)
    return Summary(tuple(in_parallel(trial, runs=runs, seed=seed, workers=workers, progress=progress)))
