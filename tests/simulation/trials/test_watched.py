from itertools import pairwise

import numpy as np

from trackstop.config.experiment_schema import parse_experiment
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.trials import engine
from trackstop.simulation.trials.runner import watched_trial


def test_looks_come_five_times_as_often_once_a_decision_is_near(monkeypatch):
    looks, step = [], engine.step

    def noting(history, counts, *rest):
        looks.append((counts.users.sum(), history.epochs[-1].delta_hat < 1))
        return step(history, counts, *rest)

    monkeypatch.setattr(engine, "step", noting)
    experiment = parse_experiment({"name": "e", "arms": ["a", "b"], "metric": {"name": "m"}, "delta": 1e-9})
    trial = watched_trial(experiment, Traffic(means=np.array([[0.1], [0.105]])), "uniform", 10**9)
    assert trial(np.random.default_rng(0)).decided
    growths = {
        (near, round(users / before - 1, 2))
        for (before, _), (users, near) in pairwise(looks)
        if before > 5000
    }
    assert growths == {(False, 0.05), (True, 0.01)}
