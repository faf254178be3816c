import math

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planner.builders import (
    A_LOSES,
    A_WINS,
    A_WINS_B_TIES,
    THREE,
    after,
    analyze,
    arrivals,
    counts,
    no_counts,
    started,
    warnings,
)
from trackstop.model.counts import FIRST_HOURLY_EPOCH
from trackstop.model.units import DAY, HOUR
from trackstop.planner import lifecycle
from trackstop.planner.history import History
from trackstop.planner.publishing import plan_of
from trackstop.planner.step import report_of, step
from trackstop_allocator.plans.plan import read_plan

both_methods = pytest.mark.parametrize("method", ["epoch", "glr"])


@both_methods
@pytest.mark.parametrize(("goal", "verdict"), [("increase", "better"), ("decrease", "worse")])
def test_the_goal_turns_the_verdict_but_not_the_lift(method, goal, verdict):
    report = analyze(A_WINS, method=method, metric={"goal": goal})
    arm = report.arms["a"]
    assert (arm.verdict, arm.harmful, "a" in report.better) == (
        verdict,
        verdict == "worse",
        verdict == "better",
    )
    assert (arm.lift, arm.relative_lift, arm.mean) == pytest.approx((0.04, 0.4, 0.14))
    assert 0 < arm.interval[0] < 0.04 < arm.interval[1]


@both_methods
def test_a_negative_importance_counts_against_an_arm(method):
    segments = {"price": {"importance": 1}, "cost": {"importance": -1}}
    report = analyze(counts([[9e3, 9e3]] * 2, [[900, 900], [990, 1890]]), method=method, segments=segments)
    assert (report.arms["a"].lift, report.arms["a"].verdict) == (pytest.approx(-0.1), "worse")


def test_the_interval_touches_zero_when_delta_is_the_arms_delta_hat():
    data = counts([10_000] * 3, [1_000, 1_150, 990])
    risk = analyze(data, THREE).arms["a"].delta_hat
    arm = analyze(data, THREE, delta=risk).arms["a"]
    assert (arm.interval[0], arm.relative_interval[0]) == pytest.approx((0, 0), abs=1e-9)


def test_epoch_reports_a_winner_beside_a_tie_and_glr_does_not():
    epoch, glr = (analyze(A_WINS_B_TIES, THREE, method=method) for method in ("epoch", "glr"))
    assert (epoch.arms["a"].verdict, glr.arms["a"].verdict) == ("better", "undecided")
    assert (epoch.better, epoch.delta_hat, epoch.state) == (glr.better, 1, "running")


@pytest.mark.parametrize("margin", [0.02, "20%"])
def test_a_margin_settles_a_tie(margin):
    report = analyze(A_WINS_B_TIES, THREE, margin=margin)
    assert (report.state, report.arms["b"].verdict, report.arms["b"].harmful) == ("decided", "no_gain", False)
    assert report.delta_hat == report.arms["b"].delta_hat < 0.05


@pytest.mark.parametrize(("goal", "end", "sign"), [("increase", 1, 1), ("decrease", 0, -1)])
def test_a_relative_margin_is_met_where_the_relative_interval_ends(goal, end, sign):
    tie, metric = counts([10_000] * 2, [1_000, 1_000]), {"goal": goal}
    edge = 100 * sign * analyze(tie, metric=metric).arms["a"].relative_interval[end]
    verdicts = [analyze(tie, metric=metric, margin=f"{edge * k}%").arms["a"].verdict for k in (0.999, 1.001)]
    assert verdicts == ["undecided", "no_gain"]


@pytest.mark.parametrize(("total", "better"), [(104, ()), (106, ("a",))])
def test_an_undecided_arm_is_recommended_above_half_the_margin(total, better):
    assert analyze(counts([1_000] * 2, [100, total]), margin=0.01).better == better


def test_no_gain_is_harmful_when_clearly_negative_and_later_sharpens_to_worse():
    unsure = counts([10_000] * 2, [1_000, 900])
    first = step(started(margin=0.02), unsure, 1)
    assert (first.report.arms["a"].verdict, first.report.arms["a"].harmful) == ("no_gain", True)
    second = step(first.history, A_LOSES, 2)
    assert second.report.arms["a"].verdict == "worse"
    assert second.history.epochs == first.history.epochs


@both_methods
@pytest.mark.parametrize(
    ("first", "then"), [(A_WINS, counts([1e5] * 2, [3e4, 1e4])), (A_LOSES, counts([1e5] * 2, [1e4, 3e4]))]
)
def test_contrary_evidence_neither_reverses_a_verdict_nor_moves_its_risk(method, first, then):
    before = step(started(method=method), first, 1)
    restored = msgspec.json.decode(msgspec.json.encode(before.history), type=History)
    later = step(restored, then, 2).report
    assert (later.state, later.better, later.delta_hat) == (
        "decided",
        before.report.better,
        before.report.delta_hat,
    )
    assert later.users == 200_000
    assert later.arms["a"].interval[0] < later.arms["a"].lift < later.arms["a"].interval[1]
    assert "verdict_in_doubt" in warnings(later)


def test_the_interval_of_a_winner_stays_above_zero_when_later_users_weaken_it():
    weaker = counts([20_000] * 2, [2_000, 2_160])
    report = report_of(after(started(), counts([10_000] * 2, [1_000, 1_155])), weaker, 2)
    assert analyze(weaker).arms["a"].interval[0] < 0 < report.arms["a"].interval[0] < report.arms["a"].lift
    assert (report.arms["a"].relative_interval[0] > 0, report.warnings) == (True, ())


def test_no_gain_never_becomes_better():
    history = after(started(margin=0.02), counts([10_000] * 2, [1_000] * 2))
    assert report_of(history, counts([20_000] * 2, [2_000, 2_800]), 2).arms["a"].verdict == "no_gain"


def test_a_decided_arm_keeps_the_smallest_risk_that_it_reached():
    strongest = counts([20_000] * 2, [2_000, 2_800])
    history = after(started(), A_WINS, strongest, counts([30_000] * 2, [3_000, 3_100]))
    assert (
        math.exp(history.verdicts[0].log_delta_hat)
        == analyze(strongest).delta_hat
        < analyze(A_WINS).delta_hat
    )


@both_methods
@pytest.mark.parametrize(("users", "total"), [([0, 0], [0, 0]), ([500, 0], [50, 0]), ([5e5, 5e5], [0, 0])])
def test_empty_or_constant_data_gives_no_verdict(method, users, total):
    report = analyze(counts(users, total), method=method)
    assert (report.delta_hat, report.better, report.arms["a"].interval) == (1, (), None)


def test_users_who_are_not_mature_decide_nothing():
    report = analyze(counts([0, 0], [0, 900], young=1_000))
    assert (report.users, report.mature_users, report.delta_hat, report.arms["a"].mean) == (2_000, 0, 1, None)


def test_few_events_rule_out_a_margin_that_would_have_brought_many():
    data = counts([1e6] * 2, [3, 4])
    assert analyze(data, margin=0.001, metric={"goal": "decrease"}).arms["a"].verdict == "no_gain"
    assert "thin_data" in warnings(analyze(data, margin=0.00002))


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        (counts([4_500, 500], [4_500, 0], squares=[45_000, 0], nonzero=[450, 0]), {}),
        (counts([500] * 2, [1_000, 500], squares=[6_500, 500]), {}),
        (
            counts(
                [[500, 9e4]] * 2,
                [[500, 9e4], [0, 9e4]],
                squares=[[5e3, 9e5], [0, 9e5]],
                nonzero=[[50, 9e3], [0, 9e3]],
            ),
            {"segments": {"x": {"importance": 1}, "y": {"importance": 0}}},
        ),
    ],
    ids=["a small arm", "a base fee", "buyers only in a segment that does not matter"],
)
def test_an_arm_that_may_have_rarer_and_larger_orders_gets_no_verdict_yet(data, keys):
    report = analyze(data, metric={"family": "gaussian"}, **keys)
    assert (report.delta_hat, "thin_data" in warnings(report)) == (1, True)


@pytest.mark.parametrize(("pause", "verdict"), [(6 * DAY, "undecided"), (HOUR, "no_gain")])
def test_a_gain_that_a_pause_diluted_is_not_taken_for_no_gain(pause, verdict):
    history = lifecycle.pause(started(margin="5%", metric={"window": "7d"}), now=DAY, by="test")
    history = lifecycle.resume(history, now=DAY + pause, by="test")
    report = report_of(history, counts([2e5] * 2, [20_000, 20_200], arrivals=arrivals([[4e5]])), 9 * DAY)
    assert (report.arms["a"].verdict, "diluted" in warnings(report)) == (verdict, verdict == "undecided")


def test_a_margin_waits_for_ten_outcomes_in_each_arm():
    few, enough = counts([95_000, 5_000], [95, 2]), counts([190_000, 10_000], [190, 10])
    assert [analyze(data, margin=0.003).arms["a"].verdict for data in (few, enough)] == [
        "undecided",
        "no_gain",
    ]


@pytest.mark.parametrize(("buyers", "verdict"), [(60, "undecided"), (110, "worse")])
def test_an_arm_without_revenue_loses_only_once_the_control_has_many_buyers(buyers, verdict):
    data = counts([1_000] * 2, [10 * buyers, 0], squares=[100 * buyers, 0], nonzero=[buyers, 0])
    report = analyze(data, metric={"family": "gaussian"})
    assert report.arms["a"].verdict == verdict
    assert ("thin_data" in warnings(report)) == (verdict == "undecided")


def test_an_arm_is_not_compared_in_an_epoch_that_gave_it_no_users():
    history = after(started(THREE), A_WINS_B_TIES)
    users, total = [[[1e4]] * 3] * 2, [[[1_000], [1_400], [1_000]], [[1_000], [0], [1_000]]]
    report = report_of(history, counts(users, total), 2)
    assert report.arms["a"].lift == pytest.approx(0.04)
    assert "10,000 users" in warnings(report)["unplanned_users"]
    assert "sample_ratio" not in warnings(report)


def test_an_epoch_that_was_never_published_is_compared_with_no_check_of_its_ratio():
    report = report_of(started(), counts([9_000, 1_000], [900, 200], epochs=[77]), 1)
    assert (report.arms["a"].verdict, report.warnings) == ("better", ())


def test_hours_too_thin_to_compare_are_merged():
    users, hours = np.tile([[[2], [0]], [[0], [2]]], (500, 1, 1)), FIRST_HOURLY_EPOCH + np.arange(1_000)
    assert analyze(counts(users, users * [[0], [0.5]], epochs=hours)).arms["a"].lift == pytest.approx(0.5)
    assert analyze(counts(users, users * [[0], [0.5]])).arms["a"].lift is None


@both_methods
def test_no_verdict_falls_before_a_whole_cycle(method):
    def report(hours):
        return analyze(
            counts([1e4] * 2, [1e3, 2e3], arrivals=arrivals([[800]] * hours)), method=method, cycle="1d"
        )

    assert (report(23).delta_hat, report(23).state, list(warnings(report(23)))) == (1, "running", ["cycle"])
    assert (report(25).state, report(25).warnings) == ("decided", ())


def test_observed_shares_come_from_whole_cycles_and_an_unseen_segment_drops_out():
    by_hour = ([[1_000, 0, 0]] * 12 + [[0, 1_000, 0]] * 12) * 2
    data = counts([[12e3, 6e3, 0]] * 2, [[1_200, 600, 0], [1_800, 300, 0]], arrivals=arrivals(by_hour[:36]))
    report = analyze(data, segments={"am": {}, "pm": {}, "never": {}}, cycle="1d")
    assert (report.arms["a"].lift, report.state) == (pytest.approx(0), "running")
    assert "'never'" in warnings(report)["empty_segment"]


@pytest.mark.parametrize(
    ("hours", "keys", "state"),
    [(6, {}, "running"), (24, {}, "decided"), (6, {"default_segment": "pm"}, "running")],
)
def test_the_first_segment_seen_does_not_decide_alone_on_the_first_day(hours, keys, state):
    data = counts([[1e4, 0]] * 2, [[1e3, 0], [2e3, 0]], arrivals=arrivals([[800, 0]] * hours, first=5))
    assert analyze(data, segments={"am": {}, "pm": {}}, **keys).state == state


def test_an_empty_catch_all_beside_other_segments_is_named_but_not_waited_for():
    data = counts([[1e4, 1e4, 0]] * 2, [[1e3, 1e3, 0], [2e3, 2e3, 0]], arrivals=arrivals([[2e4, 2e4, 0]]))
    report = analyze(data, segments={"x": {}, "y": {}, "other": {}}, default_segment="other")
    assert report.state == "decided"
    assert "'other'" in warnings(report)["empty_segment"]


def test_a_segment_that_came_after_the_first_cycle_is_waited_for():
    data = counts(
        [[12e3, 2e3]] * 2, [[1_200, 400], [1_800, 0]], arrivals=arrivals([[800, 0]] * 26 + [[800, 1_000]] * 4)
    )
    report = analyze(data, segments={"desktop": {}, "mobile": {}}, cycle="1d")
    assert (report.state, "cycle" in warnings(report)) == ("running", True)


def test_an_empty_segment_that_matters_blocks_the_verdict_and_is_named():
    report = analyze(
        counts([[1e4, 0]] * 2, [[1e3, 0], [2e3, 0]]), segments={"x": {"share": 0.9}, "y": {"share": 0.1}}
    )
    assert report.delta_hat == 1
    assert "segment 'y'" in warnings(report)["thin_data"]


def test_a_negligible_observed_segment_is_left_out_and_named():
    report = analyze(counts([[1e4, 3], [1e4, 0]], [[1e3, 0], [2e3, 0]]), segments={"x": {}, "y": {}})
    assert (report.state, report.arms["a"].lift) == ("decided", pytest.approx(0.1))
    assert "segment 'y'" in warnings(report)["rare_segment"]


def numbers_in(value):
    if isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from numbers_in(part)
    elif isinstance(value, float):
        yield value


@pytest.mark.filterwarnings("error")
@settings(max_examples=400, deadline=None, derandomize=True)
@given(
    method=st.sampled_from(["epoch", "glr"]),
    mode=st.sampled_from(["active", "proportional", "agnostic", "oblivious"]),
    family=st.sampled_from(["bernoulli", "poisson", "gaussian"]),
    importances=st.sampled_from([None, (1, -1), (0, 2), (1e-9, 1e9)]),
    margin=st.sampled_from([0, 0.1, "5%", "100%"]),
    goal=st.sampled_from(["increase", "decrease"]),
    seed=st.integers(0, 2**32),
)
def test_any_counts_give_a_finite_report_and_a_valid_plan(
    method, mode, family, importances, margin, goal, seed
):
    rng = np.random.default_rng(seed)
    importances = None if mode == "oblivious" else importances or ((1, 1) if mode == "active" else None)
    segments = {
        name: {"importance": beta} for name, beta in zip("xy", importances or (None, None), strict=True)
    }
    keys = {"margin": margin} if method == "epoch" else {"tracking": rng.choice(["direct", "cumulative"])}
    history = started(
        THREE, {"family": family, "goal": goal}, method=method, mode=mode, segments=segments, **keys
    )
    assert step(history, no_counts(history), 0).report.delta_hat == 1
    shape = (3, 3, len(history.experiment.segment_names))
    users = rng.choice([0, 1, 2, 50, 10**9], size=shape, p=rng.dirichlet([0.5] * 5))
    nonzero = rng.binomial(users, rng.choice([0, 1e-5, 0.3, 1], size=shape, p=rng.dirichlet([0.5] * 4)))
    value = rng.choice({"bernoulli": [1.0], "poisson": [1.0, 40], "gaussian": [-3, 1e-9, 19.9, 1e12]}[family])
    for end in (1, 2, 3):
        data = counts(
            users[:end], nonzero[:end] * value, squares=nonzero[:end] * value**2, nonzero=nonzero[:end]
        )
        stepped = step(history, data, end * HOUR)
        history = stepped.history
        assert all(map(math.isfinite, numbers_in(msgspec.to_builtins((stepped.report, history)))))
        assert 0 <= stepped.report.delta_hat <= (0.05 if stepped.report.decided else 1)
        plan = plan_of(history, uid=1, shards=1)
        assert read_plan(msgspec.json.encode(plan)) == plan
        if plan.probabilities:
            assert np.sum(plan.probabilities, axis=0) == pytest.approx(1, abs=1e-9)
