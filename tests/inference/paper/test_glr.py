import csv
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import kl_div, rel_entr

from trackstop.inference.paper.families import Bernoulli, Gaussian, Poisson, cell_means, family_of
from trackstop.inference.paper.glr import glr, lifts, log_risk
from trackstop.model.experiment import Metric
from trackstop.model.sums import Sums

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ONE = np.ones(1)


def kl(p, q):
    return rel_entr(p, q) + rel_entr(1 - p, 1 - q)


def by_definition(divergence, highest, users, means, importances):
    """Minimises over the tied means themselves, with a general solver."""
    signs = np.concatenate((importances, -importances))
    found = minimize(
        lambda tied: users.ravel() @ divergence(means.ravel(), tied) / users.sum(),
        np.full(means.size, 0.4),
        method="SLSQP",
        bounds=[(1e-12, highest)] * means.size,
        constraints={"type": "eq", "fun": lambda tied: signs @ tied},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return found.fun * users.sum()


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize(
    ("family", "divergence", "highest"), [(Bernoulli(), kl, 1 - 1e-12), (Poisson(), kl_div, None)]
)
def test_it_is_the_infimum_for_importances_of_any_sign_and_means_of_0_and_1(
    family, divergence, highest, seed
):
    rng = np.random.default_rng(seed)
    users = rng.integers(5, 50, (3, 3)).astype(float)
    means = rng.uniform(-0.3, 1.3, (3, 3)).clip(0, 1)
    importances = rng.normal(size=3) * [1, 1, seed % 3 > 0]
    expected = [by_definition(divergence, highest, users[[0, b]], means[[0, b]], importances) for b in (1, 2)]
    assert glr(family, users, means, importances) == pytest.approx(expected, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize(("family", "divergence"), [(Bernoulli(), kl), (Poisson(), kl_div)])
@pytest.mark.parametrize("rates", [(0, 1), (0, 1e-5), (1e-5, 2e-5), (1, 0.999), (0.3, 0.31)])
def test_one_segment_meets_at_the_pooled_mean(family, divergence, rates):
    users, means = np.array([3e6, 1e6]), np.array(rates, float)
    expected = users @ divergence(means, users @ means / users.sum())
    assert glr(family, users[:, None], means[:, None], ONE) == pytest.approx([expected], rel=1e-7)


def test_a_gaussian_glr_is_half_the_squared_z_score():
    users, means = np.array([[40.0, 10], [20, 50]]), np.array([[10, 6], [12, 7.5]])
    family = Gaussian(np.array([[4.0, 1], [9, 1]]))
    variance = 4 / 40 + 1 / 10 + 9 / 20 + 1 / 50
    assert glr(family, users, means, np.array([1.0, -1])) == pytest.approx([0.5**2 / variance / 2])


def test_a_tiny_gap_keeps_its_precision():
    means = np.array([[0.25], [0.25 + 2.0**-35]])
    expected = 2.0**-70 / (2 * 0.25 * 0.75 * 2 / 1e15)
    assert glr(Bernoulli(), np.full((2, 1), 1e15), means, ONE) == pytest.approx([expected], rel=1e-8, abs=0)


def test_an_empty_cell_takes_the_mean_least_favourable_to_a_verdict():
    users, means = np.array([[100.0, 0], [100, 0]]), np.array([[0.1, np.nan], [0.9, np.nan]])
    # The empty cells cancel 0.2 of the lift, so the others need only come within 0.25 of each other.
    assert glr(Bernoulli(), users, means, np.array([0.8, 0.2])) == pytest.approx([200 * kl(0.1, 0.375)])
    assert glr(Bernoulli(), users, means, np.array([0.5, 0.5])) == [0]
    assert glr(Poisson(), users, means, np.array([0.99, 0.01])) == [0]
    assert glr(Gaussian(np.ones((2, 2))), users, means, np.array([0.99, 0.01])) == [0]


@pytest.mark.parametrize("family", [Bernoulli(), Poisson(), Gaussian(np.ones((2, 2)))])
def test_an_empty_segment_of_no_importance_changes_nothing(family):
    users, means = np.array([[100.0, 0], [80, 0]]), np.array([[0.1, 0], [0.3, 0]])
    alone = Gaussian(np.ones((2, 1))) if isinstance(family, Gaussian) else family
    expected = glr(alone, users[:, :1], means[:, :1], ONE)
    assert glr(family, users, means, np.array([1.0, 0])) == pytest.approx(expected)


def test_an_unknown_variance_gives_no_evidence():
    assert glr(Gaussian(np.full((2, 1), np.inf)), np.full((2, 1), 9.0), np.array([[0.0], [5]]), ONE) == [0]


def test_a_difference_of_rounding_is_a_tie():
    assert lifts(np.array([[0.1, 0.2], [0.3, 0.0]]), np.array([0.5, 0.5])) == [0]


@pytest.mark.parametrize("family", [Bernoulli(), Poisson()])
def test_many_problems_at_once_equal_each_alone(family):
    rng = np.random.default_rng(0)
    users = rng.integers(0, 60, (3, 4, 300)).astype(float)
    means = cell_means(users, rng.binomial(users.astype(int), rng.random(users.shape)))
    importances = rng.normal(size=(4, 300))
    alone = [glr(family, users[..., run], means[..., run], importances[:, run]) for run in range(300)]
    assert pytest.approx(np.array(alone), rel=1e-9) == glr(family, users, means, importances).T


@st.composite
def tables(draw):
    arms, segments = draw(st.integers(2, 4)), draw(st.integers(1, 4))

    def cells(values, size=arms * segments):
        return np.array(draw(st.lists(st.sampled_from(values), min_size=size, max_size=size)), float)

    users = cells([0, 1, 2, 50, 1e5, 1e12]).reshape(arms, segments)
    means = cells([0, 1, 0.5, 1e-5, 2e-5, 1e-12, 1 - 1e-5, 0.3]).reshape(arms, segments)
    return users, means, cells([0, 1, -1, 0.3, 1e-9, 1e18, 1e-300], segments)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(tables(), st.sampled_from([(Bernoulli(), kl), (Poisson(), kl_div)]))
def test_any_counts_give_a_figure_between_0_and_the_cost_of_pooling_each_segment(table, law):
    (users, means, importances), (family, divergence) = table, law
    statistics = glr(family, users, means, importances)
    for arm, statistic in enumerate(statistics, 1):
        n, rates = users[[0, arm]], means[[0, arm]]
        pooled = cell_means(n.sum(0), (n * rates).sum(0)).clip(1e-300, 1 - 1e-16)
        assert 0 <= statistic <= (n * divergence(rates, pooled)).sum() * (1 + 1e-6) + 1e-15 * n.sum()


def read(path, arm, arms, segment, value):
    with path.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row[segment]]
    segments = sorted({row[segment] for row in rows})
    sums = np.zeros((3, len(arms), len(segments)))
    for row in rows:
        outcome = float(row[value])
        sums[:, arms.index(row[arm]), segments.index(row[segment])] += 1, outcome, outcome**2
    return sums


HILLSTROM = "hillstrom.csv", "segment", ["No E-Mail", "Mens E-Mail", "Womens E-Mail"], "channel"
KARLAN_LIST = "karlan_list.csv", "letter", ["no_match", "match_1", "match_2", "match_3"], "state"


@pytest.mark.parametrize(
    ("source", "value", "family", "expected", "risk"),
    [
        (HILLSTROM, "conversion", "bernoulli", [27.90751, 7.25419], 0.0085336),
        (HILLSTROM, "spend", "gaussian", [14.02463, 5.32123], (1 + math.log(64_000)) * math.exp(-5.32123)),
        (KARLAN_LIST, "gave", "bernoulli", [1.43315, 3.92337, 4.06501], 1),
    ],
)
def test_real_experiments_give_their_reference_figures(shared, source, value, family, expected, risk):
    users, total, squares = read(shared / "data" / source[0], *source[1:], value)
    cells = Sums.from_squares(
        users=users[None], total=total[None], squares=squares[None], nonzero=users[None]
    )
    law = family_of(Metric(name=value, family=family), cells)
    statistics = glr(law, users, cell_means(users, total), users.sum(0) / users.sum())
    assert statistics == pytest.approx(expected, abs=6e-6)
    found = log_risk("stylised", users.sum(), statistics.min(), arms=len(users), segments=users.shape[1])
    assert math.exp(found) == pytest.approx(risk, rel=2e-5)
