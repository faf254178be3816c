"""Guardrails weigh segments by their shares, whatever the goal's importances."""

import numpy as np
import pytest

from tests.planner.builders import (
    after,
    analyze,
    arrivals,
    counts,
    experiment,
    started,
    warnings,
    with_metrics,
)
from trackstop.planner import lifecycle
from trackstop.simulation.forecast.answer import forecast
from trackstop.simulation.traffic import Distribution, Traffic
from trackstop.simulation.trials.runner import simulate
from trackstop_allocator.errors import RefusedError

USERS = [[30_000, 10_000]] * 2
DATA = with_metrics(
    counts(USERS, [[3_000, 1_000], [4_000, 1_000]]), errors=counts(USERS, [[600, 200], [600, 600]])
)


def keys(shares=(None, None), **more):
    segments = {"a": {"importance": 1, "share": shares[0]}, "b": {"importance": 0, "share": shares[1]}}
    return {"segments": segments, "guardrails": {"errors": {"goal": "decrease", "tolerance": "20%"}}, **more}


def traffic(errors_in_b):
    errors = Distribution(means=np.array([[0.02, 0.02], [0.02, errors_in_b]]))
    return Traffic(means=np.array([[0.1, 0.1], [0.13, 0.1]]), metrics={"errors": errors})


@pytest.mark.parametrize(
    ("given", "share"), [(keys((0.6, 0.4)), 0.4), (keys(), 0.25), (keys(mode="active"), 0.5)]
)
def test_harm_in_a_segment_of_no_importance_counts_by_its_share(given, share):
    report = analyze(DATA, **given)
    guardrail = report.arms["a"].guardrails["errors"]
    assert report.arms["a"].lift == pytest.approx(1 / 30)
    assert guardrail.lift == pytest.approx(share * 0.04)
    assert (guardrail.status, report.decision.action) == ("failed", "keep_control")


@pytest.mark.parametrize("mode", ["active", "proportional", "agnostic"])
@pytest.mark.parametrize(("errors", "ships"), [(0.06, 0), (0.01, 1)])
def test_every_mode_gives_a_guardrail_the_users_that_settle_it(mode, errors, ships):
    tested = experiment(**keys((0.5, 0.5), mode=mode))
    summary = simulate(tested, traffic(errors), runs=3, seed=0, workers=1, max_users=10**6)
    assert [(run.decided, run.shipped) for run in summary.runs] == [(True, ships)] * 3
    assert 0.4 < forecast(tested, traffic(errors)).expected_users / summary.mean_users < 2.5


def test_a_guardrail_waits_for_a_segment_that_the_goal_does_not_need():
    users, came = [[30_000, 0]] * 2, arrivals([[60_000, 0]])
    goal, errors = (counts(users, total, arrivals=came) for total in ([[3e3, 0], [4e3, 0]], [[600, 0]] * 2))
    report = analyze(with_metrics(goal, errors=errors), **keys())
    assert (report.arms["a"].verdict, report.arms["a"].guardrails["errors"].status) == ("better", "open")
    assert "guardrail 'errors'" in warnings(report)["empty_segment"]


def test_a_simulation_scores_a_guardrail_by_the_shares():
    tested = experiment(**keys((0.5, 0.5)))
    assert traffic(0.06).true_means(tested, tested.guardrails[0]) == pytest.approx([0.02, 0.04])


def test_shares_are_fixed_once_a_guardrail_is_settled():
    history, edited = started(**keys((0.6, 0.4))), experiment(**keys((0.99, 0.01)))
    assert lifecycle.edit(history, edited, now=2, by="test").experiment == edited
    with pytest.raises(RefusedError, match="guardrails weigh segments by their shares"):
        lifecycle.edit(after(history, DATA), edited, now=2, by="test")
