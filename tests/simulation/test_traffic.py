import math

import numpy as np
import pytest

from tests.planner.builders import experiment
from trackstop.simulation.traffic import Distribution, Table, Traffic

BASKETS = Table(chances=np.array([[0.9, 0.05, 0.05]] * 2), values=np.array([[0.0, 10, 30]] * 2))


def both(value):
    return np.full((2, 1), float(value))


def drawn(spec, traffic, users, pieces=1, factor=1.0):
    """Each metric's sums over both arms and all pieces."""
    cells, factors = np.full((pieces, 2, 1), users), np.full((pieces, 1, 1), factor)
    sums = traffic.draw(spec, cells, factors, None, np.random.default_rng(0))
    return {label: each.map(np.ravel).pooled() for label, each in sums.items()}


@pytest.mark.parametrize(
    ("family", "mean", "keys", "variance", "nonzero"),
    [
        ("bernoulli", 0.2, {}, 0.16, 0.2),
        ("poisson", 0.5, {}, 0.5, 1 - math.exp(-0.5)),
        ("poisson", 900, {}, 900, 1),
        ("poisson", 1e9, {}, 1e9, 1),
        ("poisson", 0, {}, 0, 0),
        ("poisson", 0.5, {"variances": both(3)}, 3, 1 - 6**-0.1),
        ("gaussian", -4, {"variances": both(9)}, 9, 1),
        ("gaussian", 2, {"table": BASKETS}, 46, 0.1),
    ],
)
def test_outcomes_have_the_moments_asked_for(family, mean, keys, variance, nonzero):
    sums = drawn(experiment(metric={"family": family}), Traffic(means=both(mean), **keys), 2_000_000)[""]
    found = sums.mean, sums.scatter / sums.users, sums.nonzero / sums.users
    assert found == pytest.approx((mean, variance, nonzero), rel=0.02)


@pytest.mark.parametrize(("users", "pieces"), [(1, 100_000), (2, 50_000), (200_000, 1)])
@pytest.mark.parametrize(("family", "keys"), [("bernoulli", {}), ("gaussian", {"variances": both(9)})])
def test_a_covariate_has_its_correlation_and_ignores_the_arm_and_the_drift(family, keys, users, pieces):
    spec = experiment(metric={"family": family, "covariate": "prior"})
    traffic = Traffic(means=np.array([[0.2], [0.21]]), correlation=0.6, **keys)
    sums = drawn(spec, traffic, users, pieces, factor=1.5)[""]
    pair = sums.paired
    found = (
        pair.total / sums.users,
        pair.scatter / sums.users,
        pair.cross / np.sqrt(pair.scatter * sums.scatter),
    )
    assert found == pytest.approx((0, 1, 0.6), abs=0.015)


@pytest.mark.parametrize(("users", "pieces"), [(1, 100_000), (200_000, 1)])
@pytest.mark.parametrize(
    ("families", "ratio", "keys", "variance"),
    [
        (("gaussian", "poisson"), 40, {"variances": both(900)}, 900),
        (("bernoulli", "bernoulli"), 0.3, {}, 0.21),
    ],
)
def test_a_ratio_adds_one_value_for_each_unit_of_its_denominator(
    families, ratio, keys, variance, users, pieces
):
    spec = experiment(
        metric={"family": families[0], "per": "orders"}, metrics={"orders": {"family": families[1]}}
    )
    traffic = Traffic(means=both(ratio), metrics={"orders": Distribution(means=both(0.5))}, **keys)
    sums, orders = map(drawn(spec, traffic, users, pieces).get, ("", "orders"))
    residuals = sums.scatter - 2 * ratio * sums.paired.cross + ratio**2 * sums.paired.scatter
    assert (sums.paired.total, sums.paired.scatter) == (orders.total, orders.scatter)
    assert (sums.total / orders.total, residuals / orders.total) == pytest.approx((ratio, variance), rel=0.02)
