import numpy as np
import pytest

from tests.planner.builders import THREE, experiment
from trackstop.simulation.traffic import Traffic
from trackstop.simulation.trials.runner import simulate
from trackstop_allocator.errors import InvalidInputError

ONE_HARD_ARM = Traffic(means=np.array([[0.3], [0.36], [0.05]]))


@pytest.mark.process
def test_results_depend_on_the_seed_and_not_on_the_workers():
    told = []
    alone = simulate(experiment(THREE), ONE_HARD_ARM, runs=6, seed=3, workers=1)
    assert simulate(experiment(THREE), ONE_HARD_ARM, runs=6, seed=3, workers=2, progress=told.append) == alone
    assert simulate(experiment(THREE), ONE_HARD_ARM, runs=6, seed=4, workers=1) != alone
    assert sum(told) == 6


@pytest.mark.parametrize("method", ["epoch", "glr"])
@pytest.mark.parametrize(
    ("sampler", "low", "high"),
    [("track_and_stop", 0, 0.15), ("best_challenger", 0, 0.15), ("uniform", 0.32, 0.35)],
)
def test_only_uniform_keeps_sending_users_to_a_clear_loser(method, sampler, low, high):
    summary = simulate(experiment(THREE, method=method), ONE_HARD_ARM, runs=10, seed=0, sampler=sampler)
    assert summary.decided_rate == 1
    assert low < np.mean([run.arm_users[2] for run in summary.runs]) / summary.mean_users < high


@pytest.mark.parametrize(("own", "given"), [(None, 777), (777, None), (777, 5_000)])
def test_an_undecided_run_ends_at_the_lower_limit(own, given):
    summary = simulate(
        experiment(max_users=own), Traffic(means=np.zeros((2, 1))), runs=2, seed=0, max_users=given
    )
    assert (summary.mean_users, summary.decided_rate, summary.error_rate) == (777, 0, 0)


@pytest.mark.parametrize("keys", [{"runs": 0}, {"seed": -1}, {"max_users": 0}, {"max_users": 10**30}])
def test_impossible_settings_are_refused_by_name(keys):
    with pytest.raises(InvalidInputError, match=next(iter(keys)).replace("_", " ")):
        simulate(experiment(THREE), ONE_HARD_ARM, **{"runs": 1, "seed": 0, **keys})
