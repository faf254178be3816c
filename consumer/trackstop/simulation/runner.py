"""Many simulated runs, on all cores. The results depend on the seed, and not on the number of workers."""

import math
import multiprocessing
import os
import signal
import statistics
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from trackstop.model.experiment import Experiment
from trackstop.simulation.engine import Outcome
from trackstop.simulation.samplers import Sampler
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.watched import watched_trial
from trackstop_allocator.errors import InvalidInputError

DEFAULT_MAX_USERS = 1_000_000_000
"""A tie is never decided without a margin, so a run needs an end."""

_MOST_USERS = 10**15
"""Counts are floats, which hold whole numbers exactly up to 9e15."""
_RUNS_WORTH_A_WORKER = 20

Result = TypeVar("Result")
Progress = Callable[[int], object]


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
    if not 1 <= visitors <= _MOST_USERS:
        raise InvalidInputError(f"max users must be from 1 to {_MOST_USERS:,}, not {visitors:,}")
    trial = watched_trial(experiment, traffic, sampler, visitors)
    return Summary(tuple(in_parallel(trial, runs=runs, seed=seed, workers=workers, progress=progress)))


def in_parallel(
    function: Callable[[np.random.Generator], Result],
    *,
    runs: int,
    seed: int,
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[Result]:
    """Call a picklable `function` once a run, with that run's own generator.

    `progress` is told of each further number of finished runs.
    """
    if runs < 1:
        raise InvalidInputError(f"runs must be at least 1, not {runs}")
    if seed < 0:
        raise InvalidInputError(f"the seed cannot be negative, as {seed} is")
    workers = min(workers or min(_cores(), runs // _RUNS_WORTH_A_WORKER), runs)
    tell = progress or (lambda _: None)
    if workers <= 1:
        results = []
        for run in range(runs):
            results += _run(function, seed, range(run, run + 1))
            tell(1)
        return results

    size = max(1, min(10, runs // (10 * workers)))
    # Forking would copy the locks of the caller's other threads, such as a progress bar's.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        chunks = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
        futures = [pool.submit(_run, function, seed, chunk) for chunk in chunks]
        for future in as_completed(futures):
            tell(len(future.result()))
        return [result for future in futures for result in future.result()]
    finally:
        pool.shutdown(cancel_futures=True)


def _run(function: Callable[[np.random.Generator], Result], seed: int, runs: range) -> list[Result]:
    return [function(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(run,)))) for run in runs]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
