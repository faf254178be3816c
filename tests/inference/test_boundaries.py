import numpy as np
import pytest

from trackstop.inference.boundaries import triangle

RATES = [(0.05, 0.2), (0.05, 0.05), (0.0125, 0.2), (0.025, 0.1), (1e-6, 0.4), (0.3, 0.01)]


@pytest.mark.parametrize(
    ("alpha", "beta", "pivot", "most", "fixed"),
    [
        (0.05, 0.2, 0.659307, 12.364, 6.183),
        (0.05, 0.05, 0.5, 18.421, 10.822),
        (0.0125, 0.2, 0.723463, 16.825, 9.505),
        (0.025, 0.1, 0.602604, 18.043, 10.507),
    ],
)
def test_the_lines_have_the_tabulated_values(alpha, beta, pivot, most, fixed):
    lines = triangle(alpha, beta)
    assert lines.pivot == pytest.approx(pivot, abs=1e-6)
    assert (lines.most_information, lines.fixed_information) == pytest.approx((most, fixed), abs=1e-3)
    assert lines.upper(lines.most_information) == pytest.approx(lines.lower(lines.most_information))


@pytest.mark.parametrize(("alpha", "beta"), RATES)
def test_the_error_rates_are_exact_by_both_formulas(alpha, beta):
    lines = triangle(alpha, beta)
    assert (lines.chance_of_upper(0), 1 - lines.chance_of_upper(1)) == pytest.approx((alpha, beta), rel=1e-4)
    start = {"above": lines.upper(0), "below": -lines.lower(0)}
    assert lines.chances_within(1e3, 0, **start) == pytest.approx((alpha, 1 - alpha), rel=1e-4)
    assert lines.chances_within(1e3, 1, **start) == pytest.approx((1 - beta, beta), rel=1e-4)


def test_a_point_on_a_line_has_reached_its_error_rate():
    lines = triangle(0.0125, 0.2)
    assert np.exp(lines.log_alpha_reached(3, lines.upper(3))) == pytest.approx(0.0125)
    assert np.exp(lines.log_beta_reached(3, lines.lower(3))) == pytest.approx(0.2)


@pytest.mark.parametrize("gain", [-2, 0, 0.66, 1, 4])
def test_the_expected_information_is_that_of_simulated_paths(gain):
    lines, step = triangle(0.05, 0.2), 0.02
    times = step * np.arange(1, 640)
    scores = np.random.default_rng(0).normal(gain * step, step**0.5, (4_000, len(times))).cumsum(axis=1)
    overshoot = 0.5826 * step**0.5  # Siegmund's correction, for looking only now and then.
    ended = (scores >= lines.upper(times) - overshoot) | (scores <= lines.lower(times) + overshoot)
    assert lines.expected_information(gain) == pytest.approx(times[ended.argmax(axis=1)].mean(), rel=0.03)


def test_a_huge_gain_runs_straight_to_the_line():
    lines = triangle(0.05, 0.2)
    assert lines.expected_information(500) == pytest.approx(
        lines.upper(0) / (500 - lines.pivot / 2), rel=0.01
    )
    assert lines.expected_information(0, information=2, score=9) == 2
