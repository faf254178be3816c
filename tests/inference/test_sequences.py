import math

import pytest
from scipy import integrate, stats

from trackstop.inference import sequences
from trackstop.inference.lift import Lift


def test_the_e_value_is_a_likelihood_ratio_averaged_over_normal_priors():
    z, n = 2.5, 400

    def mixed(r):
        return integrate.quad(
            lambda t: math.exp(t * z * n**0.5 - t * t * n / 2) * stats.norm.pdf(t, 0, r**-0.5),
            -1,
            1,
            points=[0],
        )[0]

    assert sequences.log_e_value(z * z, n, (100, 1000)) == pytest.approx(
        math.log((mixed(100) + mixed(1000)) / 2)
    )


@pytest.mark.parametrize("size", [0.5, 30, 1e5, 1e12])
@pytest.mark.parametrize("level", [0.01, 3, 700])
def test_the_critical_value_inverts_the_e_value(size, level):
    assert sequences.log_e_value(sequences.critical_z_squared(level, size), size) == pytest.approx(
        level, rel=1e-6
    )


def test_overwhelming_evidence_does_not_overflow():
    assert sequences.log_e_value(1e9, 1e9) == pytest.approx(5e8, rel=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_each_end_of_the_relative_interval_is_just_rejected(sign):
    control, arm, control_variance, arm_variance = 10 * sign, 12 * sign, 0.3, 0.5
    lift = Lift(
        arm - control, control_variance + arm_variance, 100, control, control_variance, -control_variance
    )
    low, high = sequences.relative_interval(lift, 9)
    assert low < 0.2 * sign < high
    for factor in (1 + sign * low, 1 + sign * high):
        assert (arm - factor * control) ** 2 == pytest.approx(
            9 * (arm_variance + factor**2 * control_variance)
        )


def test_there_is_no_relative_interval_while_the_control_may_be_zero():
    assert sequences.relative_interval(Lift(1, 2, 100, 2, 1, -1), 9) is None
