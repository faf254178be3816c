"""`simulate`'s runs: the planner's step, looking nearly as closely as the service.

The service looks every few seconds. One look an epoch misses crossings that it would catch, which overstates
its users by about a tenth and understates its errors.
"""

from dataclasses import replace

import numpy as np

from trackstop.model.experiment import Experiment
from trackstop.planner.history import History
from trackstop.planner.step import Step
from trackstop.simulation import paths
from trackstop.simulation.designs import Design
from trackstop.simulation.engine import Trial
from trackstop.simulation.samplers import Sampler, with_sampler
from trackstop.simulation.traffic import Traffic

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
