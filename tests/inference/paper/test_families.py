import numpy as np
import pytest

from tests.inference.users import sums_of
from trackstop.inference.paper.families import family_of, sample_variances, smoothed_means
from trackstop.model.experiment import Metric
from trackstop.model.outcomes import ANY


def sums(*cells):
    return sums_of([[cell] for cell in cells])


def test_a_cell_with_no_spread_takes_the_variance_of_all_users():
    cells = [1.0, 2, 6], [0.1] * 7, [4.0], []
    overall = np.var(np.concatenate(cells), ddof=1)
    assert sample_variances(sums(*cells))[:, 0] == pytest.approx([7, overall, overall, overall])


def test_with_no_spread_at_all_nothing_is_known_of_the_variance():
    assert np.isposinf(sample_variances(sums([19.9] * 13, [19.9] * 7))).all()


@pytest.mark.parametrize("rate", [0, 1])
@pytest.mark.parametrize("size", [0, 1000])
def test_smoothed_rates_stay_off_0_and_1(rate, size):
    users = np.array([[size, 0], [size, size]], float)
    means = smoothed_means(ANY, users, rate * users)
    assert ((means > 0) & (means < 1)).all()


def test_smoothing_fades_with_users():
    users, rates = np.full((2, 1), 1e7), np.array([[0.01], [0.02]])
    assert smoothed_means(ANY, users, users * rates) == pytest.approx(rates, rel=1e-5)


@pytest.mark.parametrize(("spread", "expected"), [(2.0, [7, 9]), (None, [50, 5])])
def test_oblivious_known_variances_cover_the_mixture(spread, expected):
    metric = Metric(name="spend", family="gaussian", variances=((1, 3), (5, 2)), spread=spread)
    assert family_of(metric, sums_of([[[[0.0, 10]], [[1.0, 2]]]])).variances[:, 0] == pytest.approx(expected)
