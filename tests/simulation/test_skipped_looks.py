"""A simulation skips only looks at which a score can hardly have come to a line."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from trackstop.config.experiment_schema import parse_experiment
from trackstop.planner import lifecycle
from trackstop.planner.assessment import Clearance
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.trials.engine import Trial


@pytest.mark.parametrize(("distance", "drift"), [(2, 1), (3, 2), (5, 1.5)])
def test_the_chance_of_reaching_a_line_between_two_looks_is_small(distance, drift):
    experiment = parse_experiment({"name": "e", "arms": ["a", "b"], "metric": {"name": "m"}})
    traffic, users, information = Traffic(means=np.array([[0.1], [0.1]])), 10**6, 4
    close = {"least_batch": 1, "look_growth": 0.01, "fastest_drift": drift}
    trial = Trial(experiment=experiment, traffic=traffic, visitors=10**9, **close)
    last = SimpleNamespace(clearances=[Clearance(information, distance)])
    gap = information * trial._batch_size(lifecycle.start(experiment, now=0, by="test"), users, last) / users
    # The first passage of a Brownian motion with that drift.
    above, mirrored = (norm.sf((distance + sign * drift * gap) / gap**0.5) for sign in (-1, 1))
    assert 0.001 < above + np.exp(2 * drift * distance) * mirrored < 0.003
