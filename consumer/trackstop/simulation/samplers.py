"""The sampling rules that a simulation can compare. All of them keep the experiment's own decision rule."""

from dataclasses import replace
from typing import Literal

import numpy as np
from msgspec import structs

from trackstop.inference import tracking
from trackstop.model.counts import Counts
from trackstop.planner.history import History
from trackstop.planner.methods.evidence import Allocation, Method
from trackstop.simulation.engine import Trial

Sampler = Literal["track_and_stop", "best_challenger", "uniform"]


def with_sampler(trial: Trial, sampler: Sampler) -> Trial:
    """`track_and_stop` is the experiment as it would run, with its `split` if it has one."""
    if sampler == "track_and_stop":
        return trial
    experiment = trial.experiment
    # The paper's baselines pick arms only, and take segments as they come.
    mode = "agnostic" if experiment.mode == "active" else experiment.mode
    if sampler == "uniform":
        even = (1 / len(experiment.arms),) * len(experiment.arms)
        return replace(trial, experiment=structs.replace(experiment, mode=mode, split=even))
    experiment = structs.replace(experiment, mode=mode, split=None, external=False)
    return replace(trial, experiment=experiment, policy=replace(trial.policy, allocate=_best_challenger))


def _best_challenger(history: History, counts: Counts, method: Method, batch: int) -> Allocation:
    rows, users = [0, *history.live_arms], counts.users.sum(axis=0)
    statistics = np.array([method.evidence[arm - 1].statistic for arm in rows[1:]])
    arms = np.zeros(users.shape)
    arms[rows] = tracking.best_challenger(users[rows], statistics, np.ones(1), batch=batch)
    return Allocation(arms)
