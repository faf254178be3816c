"""`simulate --round-by-round`: an experiment through the paper's algorithms, in place of the planner."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from trackstop.inference.families import Gaussian
from trackstop.model.experiment import Experiment
from trackstop.simulation.problem import as_counted, true_problem
from trackstop.simulation.rounds import Instances, play
from trackstop.simulation.runner import Summary
from trackstop.simulation.samplers import Sampler
from trackstop.simulation.scoring import Run
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.workers import Progress, cores, in_parallel
from trackstop_allocator.errors import InvalidInputError

DEFAULT_MAX_USERS = 200_000
"""Each user costs a solve, so the planner's default of a billion would never end."""

_LEVELS = 16
_GROUP = 125
"""Runs that advance together. It does not depend on the cores, so neither do the results."""


def simulate_rounds(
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
    """A run is given up at `max_users` or the experiment's own limit. Gaussian variances count as known."""
    if experiment.method != "glr":
        raise InvalidInputError('--round-by-round runs the paper\'s rule, so it needs method = "glr"')
    if experiment.split or experiment.external:
        raise InvalidInputError(
            "--round-by-round picks each arm itself, so it takes no split and no external"
        )
    if experiment.metric.reducer.is_count and traffic.variances is not None:
        raise InvalidInputError("--round-by-round draws Poisson counts, so it takes no variances")
    limit = min(filter(None, (max_users, experiment.max_users)), default=DEFAULT_MAX_USERS)
    groups = math.ceil(runs / _GROUP)
    size, left = math.ceil(runs / groups), runs

    def tell(finished: int) -> None:
        nonlocal left
        if progress:
            progress(min(left, finished * size))
        left = max(left - finished * size, 0)

    group = partial(_outcomes, experiment, traffic, sampler, size, limit)
    results = in_parallel(group, runs=groups, seed=seed, workers=workers or cores(), progress=tell)
    return Summary(tuple(outcome for outcomes in results for outcome in outcomes)[:runs])


def _outcomes(
    experiment: Experiment, traffic: Traffic, sampler: Sampler, runs: int, cap: int, rng: np.random.Generator
) -> list[Run]:
    problem = true_problem(experiment, traffic)
    family = as_counted(experiment, problem, experiment.mode).family
    instances = Instances(
        family=Gaussian(family.variances[..., None]) if isinstance(family, Gaussian) else family,
        means=problem.means[..., None].repeat(runs, -1),
        importances=problem.importances[:, None].repeat(runs, -1),
        shares=problem.shares[:, None].repeat(runs, -1),
        variances=problem.variances,
        drift=traffic.drift,
    )
    levels = (math.log(experiment.delta) * np.linspace(1 / _LEVELS, 1, _LEVELS)).tolist()
    crossings = play(
        instances,
        rng,
        mode=experiment.mode,
        log_deltas=levels,
        max_users=cap,
        sampler=sampler,
        kind=experiment.threshold,
        tracking=experiment.tracking,
    )
    gains = np.concatenate([np.zeros((1, runs)), experiment.metric.sign * crossings.lifts])

    def trace(run: int) -> Iterator[tuple[int, float]]:
        yield 0, 1.0
        for level in np.flatnonzero(crossings.reached[:, run]):
            yield int(crossings.users[level, run]), math.exp(levels[level])

    return [
        Run(
            users=int(crossings.users[-1, run]),
            decided=bool(crossings.reached[-1, run]),
            wrong=bool(crossings.wrong[-1, run]),
            won=tuple((gains[:, run] > 0).tolist()),
            shipped=int(gains[:, run].argmax()),
            arm_users=tuple(int(users) for users in crossings.arm_users[:, run]),
            trace=tuple(trace(run)),
        )
        for run in range(runs)
    ]
