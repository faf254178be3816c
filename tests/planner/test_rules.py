"""A forecast judges arrays of gains, and the planner one at a time. Both must give the same verdicts."""

import math

import numpy as np
import pytest

from tests.planner.builders import experiment
from trackstop.inference.boundaries import Gain, Gains, Point
from trackstop.planner.questions import race_of, rule_of

ARMS = ["control", "a", "b", "c"]
GUARDRAILS = {name: {"goal": "decrease", "tolerance": "10%"} for name in ("errors", "refunds")}


def many_gains(count=4_000):
    """Around every boundary, with some lines held back. The sizes are those at which the table is exact."""
    rng = np.random.default_rng(0)
    at_zero, at_margin = rng.uniform(0.5, 2, (2, count)) * (rng.random((2, count)) > 0.15)
    sizes = np.exp(rng.integers(4, 30, count) / 2)
    return Gains(rng.uniform(-8, 8, count), rng.uniform(0.1, 4, count), sizes, at_zero, at_margin)


@pytest.mark.parametrize(
    ("power", "guards", "thin"),
    [(None, False, False), (0.8, False, False), (0.8, True, False), (None, True, True)],
)
def test_arrays_get_the_verdicts_that_the_planner_gives_one_by_one(power, guards, thin):
    spec, gains = experiment(ARMS, margin="10%", power=power, guardrails=GUARDRAILS), many_gains()
    rule = rule_of(spec, spec.guardrails[0] if guards else spec.metric, 3, thin=thin)
    each = [Gain(**dict(zip(Gains._fields, row, strict=True))) for row in zip(*gains, strict=True)]
    risks, verdicts = [rule.log_risks(gain) for gain in each], rule.verdicts(gains)
    for verdict in ("better", "no_gain", "worse"):
        expected = [found.get(verdict, 0) <= math.log(spec.delta) for found in risks]
        assert 100 < sum(expected) < len(expected) - 100
        assert verdicts[verdict].tolist() == expected


def test_arrays_of_arms_are_beaten_where_the_planner_beats_them():
    race, values = race_of(experiment(ARMS, margin="10%", find="best")), many_gains().value
    variances = np.geomspace(0.01, 10, len(values))
    points = [
        Point(4 / variance, 2 * gain / variance) for gain, variance in zip(values, variances, strict=True)
    ]
    expected = [race.log_risk(point) <= math.log(race.delta) for point in points]
    assert 100 < sum(expected) < len(expected) - 100
    assert race.beaten(values, 2, variances).tolist() == expected
