import numpy as np
import pytest

from tests.planner.builders import THREE, experiment
from trackstop.model.units import HOUR
from trackstop.simulation.traffic import Distribution, Drift, Stale, Traffic
from trackstop.simulation.trials import engine
from trackstop.simulation.trials.engine import Trial


@pytest.fixture
def last_counts(monkeypatch):
    """Run a trial, and return the counts that its last step saw."""

    def run(trial):
        seen, real = [], engine.step
        monkeypatch.setattr(
            engine, "step", lambda history, counts, *rest: seen.append(counts) or real(history, counts, *rest)
        )
        trial(np.random.default_rng(0))
        return seen[-1]

    return run


@pytest.mark.parametrize("period", [1, 7, 300, 10**18])
def test_each_drift_factor_lasts_exactly_its_period(last_counts, period):
    traffic = Traffic(means=np.ones((2, 1)), drift=Drift(period_users=period, factors=(1, 0, 0)))
    counts = last_counts(Trial(experiment=experiment(delta=1e-99), traffic=traffic, visitors=5_000))
    assert (counts.users.sum(), counts.total.sum()) == (
        5_000,
        sum(user // period % 3 == 0 for user in range(5_000)),
    )


@pytest.mark.parametrize("external", [False, True])
def test_users_mature_after_their_window_and_show_only_part_of_their_outcome_before(last_counts, external):
    traffic = Traffic(
        means=np.ones((2, 1)), users_per_hour=10, promptness=np.zeros(2), stale=Stale(share=0.3)
    )
    spec = experiment(metric={"window": "5h"}, lateness="0", external=external)
    counts = last_counts(Trial(experiment=spec, traffic=traffic, visitors=1_000))
    assert (counts.users.sum(), counts.mature_users.sum(), counts.total.sum()) == (1_000, 950, 950)
    assert (counts.arrivals.users.tolist(), counts.arrivals.complete_until) == ([[10]] * 95, 95 * HOUR)


def test_stale_users_join_old_epochs(last_counts):
    def last_epoch(stale):
        traffic = Traffic(means=np.zeros((2, 1)), stale=stale)
        return last_counts(Trial(experiment=experiment(), traffic=traffic, visitors=2_000)).users[-1].sum()

    assert last_epoch(None) == 100
    assert 30 < last_epoch(Stale(share=0.5)) < 70


def test_an_oblivious_experiment_sees_the_mixture_of_its_segments(last_counts):
    spec = experiment(mode="oblivious", segments={"x": {"share": 0.9}, "y": {"share": 0.1}}, delta=1e-99)
    counts = last_counts(
        Trial(experiment=spec, traffic=Traffic(means=np.array([[0.0, 1]] * 2)), visitors=20_000)
    )
    assert (counts.users.shape[2], counts.total.sum()) == (1, pytest.approx(2_000, rel=0.1))


@pytest.mark.parametrize(("goal", "winner"), [("increase", 1), ("decrease", 2)])
def test_a_run_tells_its_winner_and_its_users(goal, winner):
    traffic = Traffic(means=np.array([[0.3], [0.5], [0.2]]))
    run = Trial(experiment=experiment(THREE, {"goal": goal}), traffic=traffic, visitors=10**6)(
        np.random.default_rng(0)
    )
    assert (run.decided, run.wrong, run.won) == (True, False, (False, winner == 1, winner == 2))
    assert run.users == sum(run.arm_users) == run.trace[-1][0]
    assert run.trace[-1][1] <= 0.05


def test_each_metric_matures_by_its_own_window(last_counts):
    spec = experiment(metric={"window": "5h"}, lateness="0", metrics={"slow": {"window": "30h"}})
    traffic = Traffic(
        means=np.ones((2, 1)), metrics={"slow": Distribution(means=np.ones((2, 1)))}, users_per_hour=10
    )
    counts = last_counts(Trial(experiment=spec, traffic=traffic, visitors=1_000))
    slow = counts.metrics["slow"]
    assert (counts.mature_total.sum(), slow.mature.total.sum(), slow.everyone.total.sum()) == (
        950,
        700,
        1_000,
    )


def test_a_ramp_enrols_its_part_of_the_visitors(last_counts):
    traffic = Traffic(means=np.zeros((2, 1)), users_per_hour=10_000)
    counts = last_counts(Trial(experiment=experiment(traffic="10%"), traffic=traffic, visitors=100_000))
    assert counts.users.sum() == pytest.approx(10_000, rel=0.04)
