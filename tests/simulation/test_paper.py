import math

import numpy as np
import pytest

from trackstop.config.experiment_schema import parse_experiment
from trackstop.inference.paper.families import Bernoulli, Gaussian
from trackstop.simulation.paper import Instances, play, simulate_rounds
from trackstop.simulation.traffic import Drift, Traffic
from trackstop_allocator.errors import InvalidInputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NEVER = [-1e9]
LEVEL = [math.log(0.1)]


def instances(family, means, importances, shares, runs, **keys):
    means, importances, shares = (
        np.array(part, float)[..., None].repeat(runs, -1) for part in (means, importances, shares)
    )
    return Instances(family=family, means=means, importances=importances, shares=shares, **keys)


def experiment(metric=None, **keys):
    document = {"name": "e", "arms": ["a", "b"], "method": "glr", "metric": {"name": "m", **(metric or {})}}
    return parse_experiment(document | keys)


@pytest.mark.parametrize("tracking", ["direct", "cumulative"])
@pytest.mark.parametrize(
    ("mode", "control"),
    [
        # Proposition 2, for the deviations below.
        ("active", (1 + 1) / (1 + 1 + 9 + 1)),
        ("proportional", 0.8 * 1 / 10 + 0.2 * 1 / 2),
        ("agnostic", 1 / (1 + math.sqrt((81 / 0.8 + 1 / 0.2) / (1 / 0.8 + 1 / 0.2)))),
    ],
)
def test_track_and_stop_learns_the_oracle_weights_of_its_mode(mode, control, tracking):
    variances = np.array([[1.0, 1], [81, 1]])
    problem = instances(
        Gaussian(variances[..., None]), [[0, 0], [20, 20]], [1, 1], [0.8, 0.2], 8, variances=variances
    )
    found = play(
        problem, np.random.default_rng(0), mode=mode, log_deltas=NEVER, max_users=1500, tracking=tracking
    )
    assert found.arm_users[0].mean() / 1500 == pytest.approx(control, abs=0.01)


@pytest.mark.parametrize(
    ("sampler", "expected"), [("uniform", [200, 200, 200]), ("best_challenger", [288, 287, 25])]
)
def test_the_baselines_split_as_the_paper_describes(sampler, expected):
    variances = np.ones((3, 1))
    problem = instances(Gaussian(variances[..., None]), [[0], [1], [99]], [1], [1], 1, variances=variances)
    found = play(
        problem, np.random.default_rng(0), mode="agnostic", sampler=sampler, log_deltas=NEVER, max_users=600
    )
    assert found.arm_users[:, 0] == pytest.approx(expected, abs=8)


def test_certain_outcomes_stop_at_the_first_user_past_each_threshold():
    def statistic(t):
        return sum(n * math.log(t / n) for n in (t // 2, t - t // 2))

    levels = [0.1, 1e-6]
    expected = [
        next(t for t in range(2, 99) if statistic(t) >= math.log((1 + math.log(t)) / d)) for d in levels
    ]
    problem = instances(Bernoulli(), [[0], [1]], [1], [1], 2)
    found = play(
        problem,
        np.random.default_rng(0),
        mode="agnostic",
        sampler="uniform",
        log_deltas=np.log(levels),
        max_users=99,
    )
    assert found.users[:, 0].tolist() == expected
    assert found.reached.all()
    assert not found.wrong.any()


@pytest.mark.parametrize("mode", ["active", "proportional", "agnostic", "oblivious"])
def test_runs_of_different_instances_keep_their_own_results(mode):
    means = np.array([[[0, 0.5, 1], [0, 0, 0]], [[1, 0.5, 0], [0, 0, 0]]])
    padded = np.array([[1.0, 1, 1], [0, 0, 0]])
    problem = Instances(family=Bernoulli(), means=means, importances=padded, shares=padded)
    found = play(problem, np.random.default_rng(0), mode=mode, log_deltas=[-20], max_users=100)
    assert found.reached[0].tolist() == [True, False, True]
    assert np.sign(found.lifts[0]).tolist() == [1, 0, -1]
    assert found.arm_users.sum(0).tolist() == found.users[0].tolist()


def test_a_drift_in_step_with_the_sampler_is_scored_as_a_wrong_verdict():
    problem = instances(Bernoulli(), [[1], [1]], [1], [1], 1, drift=Drift(period_users=1, factors=(0, 1)))
    found = play(
        problem, np.random.default_rng(0), mode="agnostic", sampler="uniform", log_deltas=LEVEL, max_users=50
    )
    assert found.wrong.all()


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
@pytest.mark.parametrize("mode", ["proportional", "oblivious"])
def test_every_family_reaches_the_right_verdict(family, mode):
    spec = experiment(
        {"family": family, "goal": "decrease"}, mode=mode, segments={"x": {}, "y": {}}, delta=1e-3
    )
    variances = np.full((2, 2), 0.1) if family == "gaussian" else None
    traffic = Traffic(means=np.array([[0.9, 0.7], [0.1, 0.2]]), variances=variances)
    summary = simulate_rounds(spec, traffic, runs=10, seed=0)
    assert (summary.decided_rate, summary.error_rate) == (1, 0)
    assert all(outcome.won == (False, True) for outcome in summary.runs)


@pytest.mark.process
def test_results_depend_on_the_seed_and_not_on_the_workers():
    traffic, told = Traffic(means=np.array([[0.1], [0.9]])), []
    first, second, third = (
        simulate_rounds(experiment(), traffic, runs=127, seed=seed, workers=workers, progress=told.append)
        for seed, workers in ((1, 1), (1, 2), (2, 1))
    )
    assert first == second != third
    assert len(first.runs) == sum(told) / 3 == 127


@pytest.mark.parametrize(
    ("keys", "message"), [({"method": "epoch"}, 'needs method = "glr"'), ({"split": [1, 1]}, "no split")]
)
def test_what_the_papers_algorithms_cannot_run_is_refused(keys, message):
    with pytest.raises(InvalidInputError, match=message):
        simulate_rounds(experiment(**keys), Traffic(means=np.array([[0.1], [0.9]])), runs=1, seed=0)
