"""`find`, and the decision that the verdicts add up to."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planner.builders import (
    A_LOSES,
    A_WINS,
    A_WINS_B_TIES,
    BOTH_WIN,
    THREE,
    after,
    analyze,
    arrivals,
    counts,
    started,
    warnings,
    with_metrics,
)
from trackstop.model.counts import Counts, MetricCounts
from trackstop.model.report import Report, ReportWarning
from trackstop.model.sums import PairedSums, Sums
from trackstop.model.units import DAY
from trackstop.planner import lifecycle
from trackstop.planner.history import History
from trackstop.planner.lifecycle import merge
from trackstop.planner.publishing import plan_of
from trackstop.planner.step import report_of, step
from trackstop_allocator.plans.plan import read_plan

BEST = {"find": "best", "margin": 0.01, "power": 0.8}
CLOSE_WINNERS = counts([5_000] * 3, [500, 700, 710])


def verdicts(report):
    return [arm.verdict for arm in report.arms.values()][1:]


def shares(history):
    return [row[0] for row in history.epochs[-1].probabilities]


@pytest.mark.parametrize(
    ("data", "action", "arm", "reason"),
    [
        (A_WINS, "ship", "a", "Ship 'a': it is better than the control."),
        (A_LOSES, "keep_control", "control", "Keep the control: 'a' is worse than the control."),
        (counts([1e3] * 2, [100] * 2), "wait", None, "Wait: 'a' needs more users for a verdict."),
        (counts([0] * 2, [0] * 2, young=9), "wait", None, "Wait: no user's outcome is final yet."),
    ],
)
@pytest.mark.parametrize("method", ["epoch", "glr"])
def test_the_decision_says_what_to_do_and_why(data, action, arm, reason, method):
    stepped = step(started(method=method, description="Shorter"), data, 1)
    report = stepped.report
    assert (report.decision.action, report.decision.arm, report.decision.reason) == (action, arm, reason)
    assert (stepped.decision, report.metric, report.description) == (report.decision, "m", "Shorter")


def test_any_is_decided_by_the_first_winner_and_later_users_change_nothing():
    assert analyze(A_WINS_B_TIES, THREE).decision.action == "wait"
    history = after(started(THREE, find="any"), A_WINS_B_TIES)
    report = report_of(history, BOTH_WIN, 2)
    assert (verdicts(report), report.decision.arm, report.state) == (["better", "undecided"], "a", "decided")
    assert report.delta_hat == report.arms["a"].delta_hat < 0.05 < report.arms["b"].delta_hat


def test_several_winners_without_a_race_leave_the_best_unproven():
    report = analyze(BOTH_WIN, THREE)
    assert (report.winners, report.decision.arm) == (("a", "b"), "b")
    assert 'find = "best"' in warnings(report)["best_unproven"]
    assert "not proven the best" in report.decision.reason


def test_winners_race_on_without_the_control_until_one_is_beaten():
    racing = step(started(THREE, on_decision="ship_best", **BEST), CLOSE_WINNERS, 1)
    assert (racing.report.winners, racing.decision.action) == (("a", "b"), "wait")
    assert (racing.report.delta_hat > 0.05, racing.report.warnings) == (True, ())
    assert shares(racing.history) == pytest.approx([0, 0.5, 0.5], abs=0.01)
    later = counts([[[5_000]] * 3, [[0], [9_000], [9_000]]], [[[500], [700], [710]], [[0], [1_400], [1_200]]])
    report = step(racing.history, later, 2).report
    assert (verdicts(report), report.winners, report.serving) == (["better", "beaten"], ("a",), "a")
    assert (report.delta_hat <= 0.05, report.arms["b"].interval) == (True, racing.report.arms["b"].interval)


@pytest.mark.parametrize(("factor", "verdict"), [(0.97, "better"), (1.03, "beaten")])
def test_an_arm_is_beaten_at_paulsons_line(factor, verdict):
    variance = 2 * 0.25 / 10_000
    lead = (np.log(1 / (2 * 0.05)) - 0.01**2 / variance / 2) * variance / 0.01
    data = counts([10_000] * 3, [4_000, 5_000, 5_000 + factor * lead * 10_000])
    assert verdicts(analyze(data, THREE, **BEST)) == [verdict, "better"]


def test_winners_that_tie_exactly_still_end_with_one():
    report = analyze(counts([1e6] * 4, [1e5, 2e5, 2e5, 2e5]), list("cabd"), **BEST)
    assert (verdicts(report), report.decision.arm) == (["better", "beaten", "beaten"], "a")


def test_fifty_arms_end_with_the_best_one():
    names, total = [f"arm{index}" for index in range(50)], 1e5 + 2e3 * np.arange(50)
    assert analyze(counts([1e6] * 50, total), names, **BEST).winners == ("arm49",)


@pytest.mark.parametrize(("errors", "expected"), [(5_000, "beaten"), (5_100, "better")])
def test_only_an_arm_that_has_passed_its_guardrails_beats_another(errors, expected):
    data = with_metrics(BOTH_WIN, errors=counts([10_000] * 3, [5_000, 4_900, errors]))
    rails = {"errors": {"goal": "decrease", "tolerance": 0.025}}
    stepped = step(started(THREE, guardrails=rails, **BEST), data, 1)
    assert verdicts(stepped.report) == [expected, "better"]
    assert all(shares(stepped.history)) == (expected == "better")


@pytest.mark.parametrize("totals", [[1_000, 1_900, 1_500], [1_000, 1_110, 1_010]], ids=["a winner", "open"])
def test_a_beaten_arm_comes_back_when_its_rival_is_switched_off(totals):
    rails = {"errors": {"goal": "decrease", "tolerance": 0.02}}
    data = with_metrics(
        counts([7_000] * 4, [*totals, 1_990]), errors=counts([1e4] * 4, [5e3, 4_800, 5e3, 5_100])
    )
    history = after(started(list("cabd"), guardrails=rails, **BEST), data)
    assert history.stored_verdict("b").beaten_by == "a"
    history = after(lifecycle.disable(history, "a", now=2, by="t"), data)
    assert (history.live_arms, shares(history)[2] > 0) == ([2, 3], True)
    assert history.changes[-1].reason in ("b: better", "b: undecided")


def test_a_paused_experiment_waits_even_when_it_is_decided():
    report = report_of(lifecycle.pause(started(), now=1, by="t"), A_WINS, 2)
    assert (report.decided, report.decision.action, "paused" in report.decision.reason) == (
        True,
        "wait",
        True,
    )


def test_the_best_arm_is_the_one_that_shipped_and_a_late_loser_is_still_named():
    shipped = after(started(THREE, on_decision="ship_best"), BOTH_WIN)
    report = report_of(shipped, counts([1e4] * 3, [1_000, 1_900, 1_600]), 2)
    assert report.best == report.decision.arm == report.serving == "b"
    report = report_of(
        after(started(THREE, find="any"), A_WINS_B_TIES), counts([1e4] * 3, [1e3, 1_400, 500]), 2
    )
    assert (verdicts(report), report.decision.arm) == (["better", "worse"], "a")


def test_a_merge_never_leaves_both_rivals_beaten():
    common = after(started(THREE, **BEST), CLOSE_WINNERS)
    first, second = (
        after(common, counts([1e4] * 3, [1_000, *totals])) for totals in ([1_400, 1_900], [1_900, 1_400])
    )
    assert merge(first, second, lambda _: BOTH_WIN, DAY).winners == ("b",)
    assert merge(common, second, lambda _: BOTH_WIN, DAY).winners == ("a",)


@pytest.mark.parametrize("total", [1_400, 300])
def test_a_sample_ratio_alarm_makes_the_decision_wait(total):
    report = report_of(started(), counts([10_000, 7_000], [1_000, total]), 1)
    assert (report.decided, report.decision.action, report.decision.arm) == (True, "wait", None)


def test_a_counting_fault_holds_back_every_verdict_and_the_ship():
    faulty = replace(A_WINS, faults=(ReportWarning(kind="lost_events", message="Redis lost a shard."),))
    report = step(started(max_users=100), faulty, 1).report
    assert (report.state, verdicts(report), report.delta_hat) == ("running", ["undecided"], 1)
    assert warnings(report)["lost_events"] == "Redis lost a shard."
    paused = after(lifecycle.pause(started(on_decision="ship_best"), now=1, by="t"), A_WINS)
    report = step(lifecycle.resume(paused, now=2, by="t"), faulty, 3).report
    assert (report.decision.action, report.serving) == ("wait", None)


@pytest.mark.parametrize(
    ("hours", "keys", "short"), [(160, {}, True), (170, {}, False), (30, {"cycle": "1d"}, False)]
)
def test_a_verdict_within_a_week_and_no_cycle_says_so(hours, keys, short):
    report = analyze(counts([1e4] * 2, [1_000, 1_400], arrivals=arrivals([[100]] * hours)), **keys)
    assert ("short_run" in warnings(report), "under a week" in report.decision.reason) == (short, short)


@pytest.mark.parametrize(
    ("data", "action", "arm"),
    [
        (A_WINS_B_TIES, "ship", "a"),
        (counts([1e3] * 3, [100] * 3), "keep_control", "control"),
        (counts([1e4, 7e3, 1e4], [1_000, 1_400, 1_000]), "keep_control", "control"),
    ],
    ids=["a winner so far", "no verdict", "a sample-ratio alarm"],
)
def test_a_stop_ends_the_waiting_also_in_a_report_that_an_older_release_froze(data, action, arm):
    history = lifecycle.stop(started(THREE), data, now=1, by="t")
    report = report_of(history, data, 2)
    assert (report.decided, report.decision.action, report.decision.arm) == (False, action, arm)
    stored = msgspec.to_builtins(history)
    for key in ("decision", "winners", "metric"):
        del stored["final_report"][key]
    old = msgspec.convert(stored, History)
    assert report_of(old, data, 2) == step(old, data, 2).report == report


def test_a_winner_that_is_switched_off_is_not_shipped():
    running, stopped = after(started(), A_WINS), lifecycle.stop(started(), A_WINS, serve="a", now=1, by="t")
    for history in running, stopped:
        report = report_of(lifecycle.disable(history, "a", now=2, by="t"), A_WINS, 3)
        assert (report.winners, report.best) == ((), None)
        assert report.decision.reason == "Keep the control: 'a' was switched off."


@pytest.mark.filterwarnings("error")
@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    find=st.sampled_from(["all", "best", "any"]),
    power=st.sampled_from([{}, {"power": 0.6}, {"power": 0.99}]),
    mode=st.sampled_from(["active", "proportional", "agnostic", "oblivious"]),
    importances=st.sampled_from([(1, 1), (1, -1), (0, 2)]),
    family=st.sampled_from(["bernoulli", "poisson", "gaussian"]),
    kind=st.sampled_from([{}, {"cap": 50}, {"per": "n"}, {"covariate": "x"}]),
    margin=st.sampled_from([1e-9, 0.1, "5%", "100%"]),
    goal=st.sampled_from(["increase", "decrease"]),
    guarded=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_any_counts_give_a_report_that_agrees_with_itself(
    find, power, mode, importances, family, kind, margin, goal, guarded, seed
):
    rng, metric = np.random.default_rng(seed), {"family": family, "goal": goal, **kind}
    segments = {name: {"importance": beta} for name, beta in zip("xy", importances, strict=True)}
    history = started(
        list("cabd"),
        metric,
        **{"find": find, "mode": mode, "margin": margin, "min_users": 0, "on_decision": "ship_best"} | power,
        **({} if mode == "oblivious" else {"segments": segments}),
        metrics={"n": {"family": "poisson"}, "s": metric},
        guardrails={"g": metric | {"tolerance": margin}} if guarded else {},
        external=mode != "active" and bool(rng.integers(2)),
    )
    shape = (4, 4, len(history.experiment.segment_names))
    users = rng.choice([0, 1, 2, 50, 5_000, 10**9], size=shape, p=rng.dirichlet([0.4] * 6))
    drawn = [random_sums(rng, users, family, paired=bool(kind.keys() - {"cap"})) for _ in range(2)]
    for end in range(1, 5):
        first, second = (sums.map(lambda values, end=end: values[:end]) for sums in drawn)
        goal_counts, other = (MetricCounts(everyone=sums, mature=sums) for sums in (first, second))
        data = Counts(epochs=50 + np.arange(end), goal=goal_counts, metrics={"g": other, "s": other})
        stepped = step(history, data, end * DAY)
        history, report = stepped.history, stepped.report
        # JSON has no NaN or infinity, so one of them would not come back.
        assert msgspec.json.decode(msgspec.json.encode(history), type=History) == history
        assert msgspec.json.decode(msgspec.json.encode(report), type=Report) == report
        assert report.decided == (report.delta_hat <= 0.05) == (report.state == "decided")
        assert report.best in (report.winners or [None])
        assert report.decision.action == "wait" or report.decided
        assert report.decision.action != "ship" or report.decision.arm in report.winners
        assert step(history, data, end * DAY).history.verdicts == history.verdicts
        plan = plan_of(history, uid=1, shards=1)
        assert read_plan(msgspec.json.encode(plan)) == plan


def random_sums(rng, users, family, *, paired):
    """Some users have one outcome and one paired number, and the rest have 0 for both."""
    some = rng.binomial(
        users, rng.choice([0, 1e-5, 0.3, 0.32, 1], size=users.shape, p=rng.dirichlet([0.5] * 5))
    )
    values = {"bernoulli": [1.0], "poisson": [1.0, 40], "gaussian": [-3, 1e-9, 19.9, 50]}[family]
    y, x = rng.choice(values, size=users.shape), rng.choice([0, 1.0, 3], size=users.shape)
    spread = some * (1 - some / np.maximum(users, 1))
    return Sums(
        users=users * 1.0,
        total=some * y,
        scatter=spread * y * y,
        nonzero=some * 1.0,
        paired=PairedSums(total=some * x, scatter=spread * x * x, cross=spread * x * y) if paired else None,
    )
