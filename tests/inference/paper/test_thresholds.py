import math

import pytest
from scipy.special import lambertw

from trackstop.inference.paper.glr import calibration, log_risk, threshold, users_to_cross

SHAPE = {"arms": 3, "segments": 4}


def reference_c(x):
    def inverse(y):
        return -lambertw(-math.exp(-y), -1).real

    y = (inverse(1 + x) + math.log(math.pi**2 / 3)) / 2
    knee = 1 / math.log(1.5)
    if y >= knee - math.log(knee):
        return 2 * inverse(y) * math.exp(1 / inverse(y))
    return 3 * (y - math.log(math.log(1.5)))


def test_the_calibration_function_has_its_known_value():
    assert calibration(math.log(20)) == pytest.approx(12.40127, abs=5e-6)


@pytest.mark.parametrize("x", [1e-3, 0.05, 0.3, 1, 50, 600])
def test_the_calibration_function_matches_lamberts_w_on_both_branches(x):
    assert calibration(x) == pytest.approx(reference_c(x), rel=1e-9)


def test_the_thresholds_follow_their_formulas():
    stylised = math.log((1 + math.log(5000)) / 0.05)
    proven = 24 * math.log(1 + math.log(5000 / 8)) + 8 * reference_c(math.log(3 / 0.05) / 8)
    assert threshold("stylised", 5000, math.log(0.05), **SHAPE) == pytest.approx(stylised)
    assert threshold("proven", 5000, math.log(0.05), **SHAPE) == pytest.approx(proven)


@pytest.mark.parametrize("kind", ["stylised", "proven"])
@pytest.mark.parametrize(
    "shape", [SHAPE, {"arms": 2, "segments": 1}, {"arms": 2, "segments": 500}, {"arms": 100, "segments": 50}]
)
@pytest.mark.parametrize("log_delta", [-0.01, -3, -691, -1e5, -1e15])
@pytest.mark.parametrize("t", [0, 1e9])
def test_the_risk_inverts_the_threshold_far_below_what_a_float_holds(kind, shape, log_delta, t):
    statistic = threshold(kind, t, log_delta, **shape)
    assert log_risk(kind, t, statistic, **shape) == pytest.approx(log_delta, rel=1e-7)


@pytest.mark.parametrize("kind", ["stylised", "proven"])
def test_weak_evidence_has_a_risk_of_1(kind):
    assert log_risk(kind, 1000, 1.0, **SHAPE) == log_risk(kind, 0, 0.0, **SHAPE) == 0


@pytest.mark.parametrize(("time", "users"), [(1750.042, 8058), (2791.087, 12_982), (math.inf, math.inf)])
def test_the_practical_bound_of_figure_2(time, users):
    assert users_to_cross("stylised", time, math.log(0.1), **SHAPE) == pytest.approx(users, abs=1)
