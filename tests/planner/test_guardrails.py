from dataclasses import replace

import numpy as np
import pytest

from tests.planner.builders import (
    A_WINS,
    BOTH_WIN,
    THREE,
    after,
    analyze,
    arrivals,
    counts,
    experiment,
    started,
    warnings,
    with_metrics,
)
from trackstop.model.units import DAY
from trackstop.planner import lifecycle
from trackstop.planner.lifecycle import merge
from trackstop.planner.step import report_of, step
from trackstop.planner.verdicts import is_news


def guarded(tolerance=0.02, **keys):
    return {"guardrails": {"errors": {"goal": "decrease", "tolerance": tolerance, **keys}}}


def errors(*totals, users=10_000, goal=None, **more):
    goal = goal or (A_WINS if len(totals) == 2 else BOTH_WIN)
    return with_metrics(goal, errors=counts([users] * len(totals), totals, **more))


def status(report, arm="a"):
    return report.arms[arm].guardrails["errors"].status


def shares(history):
    return [row[0] for row in history.epochs[-1].probabilities]


@pytest.mark.parametrize(
    ("total", "expected", "action", "served"),
    [
        (5_000, "passed", "ship", "a"),
        (5_100, "open", "wait", None),
        (5_250, "failed", "keep_control", "control"),
    ],
)
def test_an_arm_that_wins_its_goal_ships_only_once_its_guardrail_has_passed(total, expected, action, served):
    report = step(started(on_decision="ship_best", **guarded()), errors(5_000, total), 1).report
    assert (report.arms["a"].verdict, report.better, status(report)) == ("better", ("a",), expected)
    assert (report.decision.action, report.decision.arm, report.serving) == (action, served, served)
    assert (report.winners, report.best) == ((("a",), "a") if action == "ship" else ((), None))
    assert report.decided == (report.delta_hat <= 0.05) == (expected != "open")
    assert ("'errors'" in report.decision.reason) == (expected != "passed")
    assert (report.arms["a"].guardrails["errors"].interval[1] < 0.02) == (expected == "passed")


def test_the_pass_is_the_upper_line_of_the_gain_plus_the_tolerance():
    variance = 2 * 0.5 * 0.5 / 9_999
    information = 0.02**2 / variance
    expected = np.exp(-0.5 * (information - information / 4)) / 2
    assert analyze(errors(5_000, 5_000), **guarded()).delta_hat == pytest.approx(expected)


def test_every_guardrail_must_pass():
    rails = {label: {"goal": "decrease", "tolerance": 0.02} for label in ("errors", "crashes")}
    data = with_metrics(A_WINS, errors=counts([1e4] * 2, [100] * 2), crashes=counts([100] * 2, [50] * 2))
    report = analyze(data, guardrails=rails)
    assert (status(report), report.winners) == ("passed", ())
    assert report.decision.reason == "Wait: 'a' is better on the goal, and waits for the guardrail 'crashes'."


@pytest.mark.parametrize(
    ("first", "then", "expected"),
    [
        (1_000, 10_500, "passed"),
        (1_000, 12_100, "open"),
        (1_000, 30_000, "failed"),
        (3_000, 10_000, "failed"),
    ],
)
def test_later_users_can_undo_a_pass_but_not_a_failure(first, then, expected):
    tie = counts([10_000] * 3, [1_000] * 3)
    history = after(started(THREE, **guarded()), errors(1_000, first, 1_100, goal=tie))
    report = report_of(history, errors(10_000, then, 11_000, users=100_000), 2)
    assert (status(report), "a" in report.winners) == (expected, expected == "passed")
    assert (report.arms["a"].verdict, "verdict_in_doubt" in warnings(report)) == ("better", False)


def test_a_winner_that_turns_worse_while_it_waits_does_not_ship():
    history = after(started(margin=0.01, power=0.8, **guarded()), errors(5_000, 5_100))
    report = report_of(history, errors(5_000, 5_000, goal=counts([1e5] * 2, [10_000, 8_000])), 2)
    arm = report.arms["a"]
    assert (arm.verdict, arm.expected_lift, report.decision.action) == ("worse", None, "keep_control")
    assert arm.interval[0] < arm.lift < arm.interval[1] < 0


@pytest.mark.parametrize(("total", "warns"), [(1_400, False), (3_000, True)])
def test_after_a_pass_only_harm_beyond_the_tolerance_is_early_harm(total, warns):
    tie, mature = counts([10_000] * 2, [1_000] * 2), counts([5_000] * 2, [500] * 2)
    everyone = counts([10_000] * 2, [1_000, total]).goal.everyone
    data = with_metrics(tie, errors=replace(mature, goal=replace(mature.goal, everyone=everyone)))
    report = analyze(data, **guarded(0.05))
    assert (status(report), report.arms["a"].early_harm) == ("passed", warns)


@pytest.mark.parametrize("keys", [{}, {"split": [1, 1, 1]}])
def test_a_failed_arm_leaves_the_traffic_before_its_goal_has_a_verdict(keys):
    data = errors(1_000, 1_500, 1_000, goal=counts([10_000] * 3, [1_000, 1_050, 1_050]))
    before = started(THREE, **guarded(), **keys)
    assert is_news(report_of(before, data, 1), before)
    stepped = step(before, data, 1)
    assert shares(stepped.history) == [0.5, 0, 0.5]
    assert "'a' failed the guardrail 'errors'" in stepped.report.decision.reason
    assert "a: guardrail errors failed" in [change.reason for change in stepped.history.changes]
    assert not is_news(stepped.report, stepped.history)


def test_the_runner_up_ships_when_the_leader_fails():
    report = analyze(errors(1_000, 1_000, 1_500), THREE, on_decision="ship_best", **guarded())
    assert (report.better, report.winners, report.serving) == (("a", "b"), ("a",), "a")


@pytest.mark.parametrize("keys", [{}, {"margin": 0.01, "power": 0.8}])
@pytest.mark.parametrize("mode", ["active", "proportional", "agnostic", "oblivious"])
def test_an_arm_that_has_won_gets_the_users_that_its_guardrail_needs(keys, mode):
    goal = counts([10_000] * 3, [1_000, 1_400, 1_070])

    def share_of_winner(tolerance):
        history = started(THREE, mode=mode, segments={"x": {"share": 1}}, **guarded(tolerance), **keys)
        history = after(history, errors(5_000, 5_100, 4_000, goal=goal))
        assert history.live_arms == [1, 2]
        return shares(history)[1]

    assert 0.1 < share_of_winner(0.025) < 0.25 < 0.4 < share_of_winner(0.004)


def test_harm_far_beyond_a_small_tolerance_fails_at_once():
    assert status(analyze(errors(20, 400), **guarded("1%"))) == "failed"


@pytest.mark.parametrize(("users", "expected"), [(3_000, "open"), (10_000, "passed")])
def test_no_events_at_all_pass_an_absolute_tolerance_that_would_have_brought_some(users, expected):
    assert status(analyze(errors(0, 0, users=users), **guarded(0.001))) == expected


def test_a_tolerance_in_percent_stays_open_with_a_warning_while_the_control_has_no_events():
    report = analyze(errors(0, 3), **guarded("10%"))
    assert (status(report), report.decision.action) == ("open", "wait")
    assert "absolute" in warnings(report)["empty_baseline"]


@pytest.mark.parametrize(("keys", "expected"), [({}, "open"), ({"cap": 100}, "passed")])
def test_a_rare_amount_passes_only_with_a_cap(keys, expected):
    data = errors(30, 30, squares=[300, 300], nonzero=[3, 3])
    report = analyze(data, **guarded(0.5, family="gaussian", **keys))
    assert (status(report), "thin_data" in warnings(report)) == (expected, expected == "open")


def test_a_guardrail_that_was_never_counted_stays_open_and_names_the_remedy():
    report = analyze(A_WINS, metrics={"orders": {}}, **guarded())
    assert (status(report), report.winners, report.arms["a"].metrics["orders"].mean) == ("open", (), None)
    assert all(word in warnings(report)["uncounted_metric"] for word in ("rebuild", "'errors'", "'orders'"))


@pytest.mark.parametrize("more", [{"inside_backfill": True}, {"arrivals": arrivals([[1_000]] * 20)}])
def test_a_guardrail_waits_for_its_own_backfill_and_cycle(more):
    goal = counts([10_000] * 2, [1_000, 1_400], arrivals=arrivals([[500]] * 40))
    report = analyze(errors(100, 100, goal=goal, **more), cycle="1d", **guarded())
    assert (report.arms["a"].verdict, status(report)) == ("better", "open")


def test_max_users_waits_for_a_slow_guardrail_and_not_for_a_secondary_metric():
    history = started(max_users=20_000, on_decision="ship_best", metrics={"slow": {}}, **guarded())
    young = counts([0, 0], [0, 0], young=10_000)
    history = after(history, with_metrics(A_WINS, errors=young, slow=young))
    assert history.state == "running"
    data = with_metrics(A_WINS, errors=counts([10_000] * 2, [5_000, 5_100]), slow=young)
    report = step(history, data, 2).report
    assert (report.state, report.serving, report.decision.action) == ("stopped", "control", "keep_control")
    assert "before 'a' had passed the guardrail 'errors'" in report.decision.reason


def test_a_removed_guardrail_no_longer_holds_the_ship():
    history = after(started(**guarded()), errors(5_000, 5_100))
    history = lifecycle.edit(history, experiment(), now=2, by="test")
    assert report_of(history, A_WINS, 3).decision.action == "ship"


def test_a_merge_keeps_the_statuses_of_both_histories():
    tie, common = counts([10_000] * 3, [1_000] * 3), started(THREE, **guarded())
    first = after(common, errors(1_000, 1_500, 1_100, goal=tie))
    second = after(common, errors(1_000, 1_000, 1_500, goal=tie))
    merged = merge(first, second, lambda _: tie, DAY)
    assert [(stored.arm, stored.status) for stored in merged.guardrails] == [("a", "failed"), ("b", "failed")]


@pytest.mark.parametrize(("total", "warns"), [(60, False), (200, True)])
def test_a_guardrail_that_is_clearly_down_warns_before_any_user_is_mature(total, warns):
    young = counts([0, 0], [0, 0], young=5_000)
    seen = replace(young, goal=replace(young.goal, everyone=counts([5_000] * 2, [40, total]).goal.everyone))
    report = analyze(with_metrics(young, errors=seen), cycle="7d", **guarded())
    arm = report.arms["a"]
    assert ("early_harm" in warnings(report), arm.early_harm, arm.guardrails["errors"].early_harm) == (
        warns,
    ) * 3
    assert status(report) == "open"
