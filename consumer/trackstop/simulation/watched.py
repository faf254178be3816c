"""`simulate`'s runs: the planner's step, with close looks once a decision is near.

The service looks every few seconds. One look an epoch misses crossings that it would catch, which overstates
its users by about a tenth and understates its errors. Close looks throughout would cost several times more.
"""

from trackstop.model.experiment import Experiment
from trackstop.planner.history import History
from trackstop.simulation.engine import Trial
from trackstop.simulation.samplers import Sampler, with_sampler
from trackstop.simulation.traffic import Traffic

_CLOSE_LOOKS = 5
"""In each epoch that began with δ̂ below 1."""


class _WatchedTrial(Trial):
    def _batch_size(self, history: History, visitors: int) -> int:
        size = super()._batch_size(history, visitors)
        if history.epochs[-1].delta_hat >= 1 or self.traffic.users_per_hour:  # Timed users come by the hour.
            return size
        return -(-size // _CLOSE_LOOKS)


def watched_trial(experiment: Experiment, traffic: Traffic, sampler: Sampler, cap: int) -> Trial:
    return with_sampler(_WatchedTrial(experiment=experiment, traffic=traffic, visitors=cap), sampler)
