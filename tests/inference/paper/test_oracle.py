import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from tests.inference.oracle_cases import CASES
from trackstop.inference.paper import oracle
from trackstop.inference.paper.families import Bernoulli, Gaussian, Poisson
from trackstop.inference.paper.glr import glr, lifts
from trackstop.inference.paper.oracle import solve, solve_gaussian

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MODES = ("active", "proportional", "agnostic")
ONE = np.ones(1)
MEANS = np.array([[0.1, 0.4, 0.3], [0.2, 0.5, 0.2], [0.5, 0.1, 0.1]])
SHARES, THIRDS = np.array([0.4, 0.5, 0.1]), np.full(3, 1 / 3)


def assert_feasible(weights, shares, mode):
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    if mode != "active":
        assert weights.sum(0) == pytest.approx(shares)
    if mode in ("agnostic", "oblivious"):
        assert weights == pytest.approx(np.outer(weights.sum(1), shares))


@pytest.mark.parametrize("barrier_only", [False, True])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", CASES)
def test_it_matches_the_reference_cases(monkeypatch, name, mode, barrier_only):
    if barrier_only:
        monkeypatch.setattr(oracle, "polish", lambda *_, **__: ())
    case = CASES[name]
    families = {
        "bernoulli": Bernoulli(),
        "poisson": Poisson(),
        "gaussian": Gaussian(np.array(case.get("variances"))),
    }
    solved = solve(
        families[case["family"]], *(np.array(case[key]) for key in ("means", "importance", "share")), mode
    )
    assert solved.characteristic_time == pytest.approx(case[mode]["characteristic_time"], rel=2e-6)
    assert solved.weights == pytest.approx(np.array(case[mode]["weights"]), abs=2e-5)
    assert solved.duality_gap <= 1e-6


@pytest.mark.parametrize("mode", MODES)
def test_one_gaussian_arm_has_the_closed_forms_of_proposition_2(mode):
    # The paper's profit example: a price, less a cost.
    means, sigma = np.array([[10, 6], [12, 7.5]]), np.array([[2.0, 1], [3, 0.5]])
    beta, alpha, gap = np.array([1.0, -1]), np.array([0.3, 0.7]), 0.5
    spreads = np.sqrt((beta**2 * sigma**2 / alpha).sum(1))
    scale, weights = {
        "active": ((abs(beta) * sigma).sum() ** 2, abs(beta) * sigma / (abs(beta) * sigma).sum()),
        "proportional": ((beta**2 / alpha * sigma.sum(0) ** 2).sum(), alpha * sigma / sigma.sum(0)),
        "agnostic": (spreads.sum() ** 2, np.outer(spreads / spreads.sum(), alpha)),
    }[mode]
    solved = solve(Gaussian(sigma**2), means, beta, alpha, mode)
    assert solved.characteristic_time == pytest.approx(2 * scale / gap**2)
    assert solved.weights == pytest.approx(weights)


def best_arm_identification(means):
    """Theorem 5 of Garivier and Kaufmann (2016) for unit variances, with the best arm first."""
    costs = (means[0] - means[1:]) ** 2 / 2
    level = brentq(lambda y: ((y / (costs - y)) ** 2).sum() - 1, 0, costs.min() * (1 - 1e-9), xtol=1e-15)
    ratios = np.append(1, level / (costs - level))
    return ratios.sum() / level, ratios / ratios.sum()


def test_it_equals_best_arm_identification_with_the_better_arms_reflected():
    time, weights = best_arm_identification(np.array([1, 0.7, 0.6, 0.1]))
    solved = solve(Gaussian(np.ones((4, 1))), np.array([[1], [1.3], [0.6], [1.9]]), ONE, ONE, "agnostic")
    assert solved.characteristic_time == pytest.approx(time)
    assert solved.weights[:, 0] == pytest.approx(weights)


@pytest.mark.parametrize(
    ("mode", "beta"), [("active", np.array([2, -1, 0.0])), *((mode, SHARES) for mode in MODES)]
)
def test_equal_variances_split_each_arm_by_importance_as_in_proposition_3(mode, beta):
    _, arms = best_arm_identification(-np.abs((MEANS - MEANS[0]) @ beta))
    solved = solve(Gaussian(np.full((3, 3), 2.5)), MEANS, beta, SHARES, mode)
    assert solved.weights == pytest.approx(np.outer(arms, abs(beta) / abs(beta).sum()), abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_more_knowledge_of_the_segment_never_costs_users(seed):
    rng = np.random.default_rng(seed)
    means, shares = rng.random((4, 3)), rng.dirichlet(np.ones(3))
    for family in (Bernoulli(), Poisson(), Gaussian(rng.uniform(0.1, 3, (4, 3)))):
        times = [
            solve(family, means, shares, shares, mode).characteristic_time for mode in (*MODES, "oblivious")
        ]
        assert all(np.diff(np.log(times)) > -1e-6)


def test_the_oblivious_gaussian_variance_adds_the_squared_half_range_of_the_segments():
    halves = np.full(2, 0.5)
    solved = solve(Gaussian(np.full((2, 2), 4.0)), np.array([[0.0, 6], [1, 7]]), halves, halves, "oblivious")
    assert solved.characteristic_time == pytest.approx(8 * (4 + 3**2))
    assert solved.weights == pytest.approx(np.full((2, 2), 0.25))


def test_means_of_0_and_1_take_one_over_ln_2():
    solved = solve(Bernoulli(), np.array([[0.0], [1]]), ONE, ONE, "active")
    assert solved.characteristic_time == pytest.approx(1 / math.log(2))


@pytest.mark.parametrize("mode", MODES)
def test_a_tie_takes_for_ever_and_all_the_traffic(mode):
    solved = solve(Bernoulli(), MEANS[[0, 1, 0]], THIRDS, SHARES, mode)
    assert solved.characteristic_time == math.inf
    assert solved.weights.sum(1) == pytest.approx([0.5, 0, 0.5])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("tolerance", [0.3, 1e-2])
def test_a_loose_answer_is_within_its_gap_of_the_optimum(mode, tolerance):
    optimum = {"active": 1750.042, "proportional": 2743.479, "agnostic": 2791.087}[mode]
    solved = solve(Bernoulli(), MEANS, THIRDS, SHARES, mode, tolerance=tolerance)
    assert 1 - 1e-6 <= solved.characteristic_time / optimum <= 1 + solved.duality_gap + 1e-6
    assert solved.duality_gap <= tolerance


@pytest.mark.parametrize("mode", MODES)
def test_a_warm_start_saves_steps(monkeypatch, mode):
    start = solve(Bernoulli(), MEANS, THIRDS, SHARES, mode).weights
    calls, respond = [], oracle.Game.respond
    monkeypatch.setattr(oracle.Game, "respond", lambda *arguments: calls.append(1) or respond(*arguments))
    cold = solve(Bernoulli(), MEANS * 1.001, THIRDS, SHARES, mode)
    cold_calls = len(calls)
    warm = solve(Bernoulli(), MEANS * 1.001, THIRDS, SHARES, mode, start=start)
    assert len(calls) - cold_calls < cold_calls
    assert warm.characteristic_time == pytest.approx(cold.characteristic_time, rel=1e-6)


@pytest.mark.parametrize("start", [np.eye(3) / 3, np.zeros((3, 3)), np.full((3, 3), np.nan), np.ones((2, 3))])
def test_a_useless_start_does_no_harm(start):
    solved = solve(Bernoulli(), MEANS, THIRDS, SHARES, "proportional", start=start)
    assert solved.characteristic_time == pytest.approx(2743.479, rel=2e-6)


def test_twenty_arms_and_fifty_segments_reach_the_tolerance():
    rng = np.random.default_rng(0)
    means, shares = rng.uniform(0.01, 0.2, (21, 50)), rng.dirichlet(np.ones(50))
    for mode in MODES:
        assert solve(Bernoulli(), means, shares, shares, mode).duality_gap <= 1e-6


def test_the_fast_path_takes_variances_of_0():
    solved = solve_gaussian(np.array([0.5]), np.array([[0.0], [4]]), ONE, ONE, "proportional")
    assert solved.characteristic_time == pytest.approx(2 * 4 / 0.25)
    assert solved.weights[:, 0] == pytest.approx([0, 1])


@st.composite
def problems(draw):
    arms, segments = draw(st.integers(2, 4)), draw(st.integers(1, 3))

    def cells(values, size=arms * segments):
        return np.array(draw(st.lists(st.sampled_from(values), min_size=size, max_size=size)), float)

    rates = draw(st.sampled_from([[0, 1, 0.5, 0.31, 0.9], [0, 1e-5, 1.3e-5, 4e-5], [1, 1 - 1e-5, 1 - 3e-5]]))
    shares = cells([1, 0.4, 1e-3, 1e-9], segments)
    shares /= shares.sum()
    importances = shares if draw(st.booleans()) else cells([1, -1, 0.3, 0], segments)
    variances = cells([1e-4, 1, 7, 1e4]).reshape(arms, segments)
    family = draw(st.sampled_from([Bernoulli(), Poisson(), Gaussian(variances)]))
    return family, cells(rates).reshape(arms, segments), importances, shares, draw(st.sampled_from(MODES))


@settings(max_examples=250, deadline=None, derandomize=True)
@given(problems())
def test_edge_cases_get_feasible_weights_that_no_others_beat(problem):
    family, means, importances, shares, mode = problem
    solved = solve(*problem)
    assert_feasible(solved.weights, shares, mode)
    assert (solved.characteristic_time == math.inf) == (not lifts(means, importances).all())
    if solved.characteristic_time == math.inf:
        return
    assert glr(
        family, solved.weights, means, importances
    ).min() * solved.characteristic_time == pytest.approx(1)
    # Beyond that, the cost of a tie is too small beside the means for floats to certify six digits.
    assert solved.duality_gap <= (1e-6 if solved.characteristic_time < 1e9 else 1e-2)
    rng = np.random.default_rng(0)
    for size in (1, 0.1, 0.01):
        rival = solved.weights * np.exp(
            size * rng.normal(size=(len(means), 1 if mode == "agnostic" else len(shares)))
        )
        rival *= 1 / rival.sum() if mode == "active" else shares / rival.sum(0)
        value = glr(family, rival, means, importances).min()
        assert value * solved.characteristic_time <= 1 + solved.duality_gap + 1e-7
