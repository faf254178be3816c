"""Secondary metrics, segments, early harm, and arms that hardly overlap."""

from dataclasses import replace

import numpy as np
import pytest

from tests.planner.builders import A_WINS, THREE, analyze, counts, started, warnings, with_metrics
from trackstop.model.counts import FIRST_HOURLY_EPOCH, minute_epoch
from trackstop.model.units import MINUTE
from trackstop.planner.step import report_of

OTHER = counts([8_000] * 2, [2_000, 1_700])


def test_secondary_metrics_share_delta_and_decide_nothing():
    report = analyze(with_metrics(A_WINS, x=OTHER, y=OTHER), metrics={"x": {}, "y": {}})
    shown, alone = report.arms["a"].metrics["x"], analyze(OTHER, delta=0.025).arms["a"]
    assert (shown.mean, shown.lift, shown.standard_error, *shown.interval) == pytest.approx(
        (alone.mean, alone.lift, alone.standard_error, *alone.interval)
    )
    assert (report.decision.action, report.delta_hat) == ("ship", analyze(A_WINS).delta_hat)


def test_segments_share_delta_and_an_empty_one_has_no_lift():
    data = counts([[1e4, 8e3, 0]] * 2, [[1_000, 2_000, 0], [1_400, 1_700, 0]])
    segments = analyze(data, segments={"x": {}, "y": {}, "z": {}}).arms["a"].segments
    alone = analyze(OTHER, delta=0.05 / 3).arms["a"]
    assert (segments["y"].lift, *segments["y"].interval) == pytest.approx((alone.lift, *alone.interval))
    assert (segments["x"].lift, segments["z"].lift, segments["z"].interval) == (
        pytest.approx(0.04),
        None,
        None,
    )
    assert analyze(A_WINS).arms["a"].segments == {}


def all_young(users, total):
    data = counts(users, total)
    return replace(data, goal=replace(data.goal, mature=data.goal.mature.map(np.zeros_like)))


@pytest.mark.parametrize(("goal", "harmed"), [("increase", "a"), ("decrease", "b")])
def test_early_harm_names_the_arm_that_is_down_among_young_users(goal, harmed):
    report = report_of(started(THREE, {"goal": goal}, cycle="7d"), all_young([5_000] * 3, [300, 100, 500]), 1)
    assert [name for name, arm in report.arms.items() if arm.early_harm] == [harmed]
    assert (repr(harmed) in warnings(report)["early_harm"], report.arms[harmed].verdict) == (
        True,
        "undecided",
    )


def test_early_harm_needs_more_than_a_verdict_would():
    assert analyze(counts([1e4] * 2, [1_000, 850])).arms["a"].verdict == "worse"
    assert "early_harm" not in warnings(analyze(all_young([1e4] * 2, [1_000, 850])))


def test_an_arm_whose_users_are_only_younger_raises_no_early_harm():
    users = np.array([[[9_000], [1_000]], [[1_000], [9_000]]])
    assert warnings(analyze(all_young(users, users * [[[0.1]], [[0.01]]]))) == {}


def test_arms_that_hardly_overlap_warn_and_the_lift_is_explained():
    days = [FIRST_HOURLY_EPOCH + 24 * day for day in range(3)]
    users, total = [[[5_000], [0]], [[15], [15]], [[0], [5_000]]], [[[500], [0]], [[1], [3]], [[0], [400]]]
    report = analyze(counts(users, total, epochs=days))
    assert "30 of their 10,030 users" in warnings(report)["little_overlap"]
    assert "-0.0195 and the lift is +0.133" in report.arms["a"].lift_note


def test_an_arm_that_left_early_overlaps_enough_and_needs_no_note():
    report = analyze(counts([[[1_000], [1_000]], [[50_000], [0]]], [[[100], [110]], [[5_000], [0]]]))
    assert (report.warnings, report.arms["a"].lift_note) == ((), None)


def test_a_split_that_changes_within_the_hour_as_the_rate_does_makes_no_lift():
    users = np.array([[[1_900], [100]]] * 30 + [[[1_000], [1_000]]] * 30)
    total = users * np.repeat([0.05, 0.08], 30)[:, None, None]
    report = analyze(counts(users, total, epochs=[minute_epoch(minute * MINUTE) for minute in range(60)]))
    assert report.arms["a"].lift == pytest.approx(0, abs=1e-12)
