"""Many simulated runs of one experiment."""

import math
import statistics
from dataclasses import dataclass, replace

import numpy as np

from trackstop.model.experiment import Experiment
from trackstop.planner.history import History
from trackstop.planner.population import enrolled_part
from trackstop.planner.step import Step
from trackstop.simulation.forecast import paths
from trackstop.simulation.forecast.designs import Design
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.trials.engine import Run, Sampler, Trial, with_sampler
from trackstop.simulation.workers import Progress, in_parallel
from trackstop_allocator.errors import InvalidInputError

# `simulate`'s runs: the planner's step, looking nearly as closely as the service.
#
# The service looks every few seconds. One look an epoch misses crossings that it would catch, which
# overstates its users by about a tenth and understates its errors.

CLOSE_GROWTH = 0.01

_CLOSE_LOOKS = 5
"""In each epoch that began with δ̂ below 1."""
_CLEAR_HARM = 2
"""In margins. A smaller loss nearly always meets the lower line before it is proven `worse`."""


class _WatchedTrial(Trial):
    """Looks closely only once a decision is near, as doing so throughout would cost several times more."""

    def _batch_size(self, history: History, visitors: int, last: Step | None) -> int:
        size = super()._batch_size(history, visitors, last)
        if history.epochs[-1].delta_hat >= 1 or self.traffic.users_per_hour:  # Timed users come by the hour.
            return size
        return -(-size // _CLOSE_LOOKS)


def watched_trial(experiment: Experiment, traffic: Traffic, sampler: Sampler, visitors: int) -> Trial:
    if experiment.power is None and not experiment.guardrails and experiment.find == "all":
        return with_sampler(_WatchedTrial(experiment=experiment, traffic=traffic, visitors=visitors), sampler)
    return closely(with_sampler(Trial(experiment=experiment, traffic=traffic, visitors=visitors), sampler))


def closely(trial: Trial) -> Trial:
    """With a look at every 1% of growth, but for those at which no line is within reach.

    No two looks are closer than about 1% of the shortest likely run.
    """
    measures = Design(experiment=trial.experiment, traffic=trial.traffic, mode=trial.experiment.mode).measures
    least = min(paths.first_look(measures) / 4, trial.visitors / 100)
    gains = (float(np.abs(measure.gains).max()) / measure.size for measure in measures if measure.size)
    harmful = np.any([each.tested_gains < -_CLEAR_HARM * each.size for each in measures], axis=0)
    return replace(
        trial,
        least_batch=max(round(least), len(trial.experiment.arms)),
        look_growth=CLOSE_GROWTH,
        fastest_drift=1 + max(gains, default=0) if trial.experiment.power else None,
        harmful_arms=frozenset((np.flatnonzero(harmful) + 1).tolist()),
    )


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
