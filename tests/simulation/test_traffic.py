import math

import numpy as np
import pytest

from tests.planner.builders import experiment
from trackstop.simulation.traffic import Traffic, draw_outcomes


@pytest.mark.parametrize(
    ("family", "mean", "keys", "variance", "nonzero"),
    [
        ("bernoulli", 0.2, {}, 0.16, 0.2),
        ("poisson", 0.5, {}, 0.5, 1 - math.exp(-0.5)),
        ("poisson", 900, {}, 900, 1),
        ("poisson", 1e9, {}, 1e9, 1),
        ("poisson", 0, {}, 0, 0),
        ("poisson", 0.5, {"variances": np.full((2, 1), 3.0)}, 3, 1 - 6**-0.1),
        ("gaussian", -4, {"variances": np.full((2, 1), 9.0)}, 9, 1),
        ("gaussian", 2, {"baskets": np.array([[10.0, 30]] * 2)}, 46, 0.1),
    ],
)
def test_outcomes_have_the_moments_asked_for(family, mean, keys, variance, nonzero):
    traffic, users = Traffic(means=np.full((2, 1), float(mean)), **keys), np.full((1, 2, 1), 2_000_000)
    sums = draw_outcomes(
        experiment(metric={"family": family}), traffic, users, np.ones((1, 1, 1)), np.random.default_rng(0)
    )
    first, second, share = sums.sum(axis=(1, 2, 3)) / users.sum()
    assert (first, second - first**2, share) == pytest.approx((mean, variance, nonzero), rel=0.02)
