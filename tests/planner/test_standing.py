"""A pass is checked again, mended counts are judged again, and an arm in doubt does not ship."""

from dataclasses import replace

import pytest

from tests.planner.builders import A_WINS, THREE, after, analyze, counts, started, warnings, with_metrics
from trackstop.model.counts import LateExposures
from trackstop.model.units import HOUR
from trackstop.planner import lifecycle
from trackstop.planner.lifecycle import merge
from trackstop.planner.standing import before_recount
from trackstop.planner.step import report_of, step

GUARDED = {"guardrails": {"errors": {"goal": "decrease", "tolerance": 0.02}}}
TIE = counts([10_000] * 2, [1_000] * 2)


def by_epoch(*totals, users=10_000, young=0):
    """An epoch for each list of totals by arm."""
    return counts(
        [[[users]] * len(row) for row in totals], [[[n] for n in row] for row in totals], young=young
    )


def status(report, arm="a"):
    return report.arms[arm].guardrails["errors"].status


def audit(history):
    return [change.reason for change in history.changes if change.action == "verdict"]


@pytest.mark.parametrize(
    ("later_errors", "expected", "action"), [(1_000, "passed", "ship"), (1_330, "open", "wait")]
)
def test_an_early_pass_must_still_hold_when_the_goal_is_won(later_errors, expected, action):
    """1,330 put the estimate at 0.0165: inside the tolerance, and under the upper line."""
    history = after(started(on_decision="ship_best", **GUARDED), with_metrics(TIE, errors=TIE))
    assert history.guardrails_with("a", "passed") == ["errors"]
    goal, errors = by_epoch([1_000, 1_000], [1_000, 1_600]), by_epoch([1_000, 1_000], [1_000, later_errors])
    stepped = step(history, with_metrics(goal, errors=errors), 2)
    assert (status(stepped.report), stepped.report.decision.action) == (expected, action)
    assert stepped.history.live_arms == ([1] if expected == "open" else [])
    assert any("withdrawn" in line for line in audit(stepped.history)) == (expected == "open")


@pytest.mark.parametrize("end", ["the last verdict", "a stop", "the deadline"])
def test_an_earlier_winner_is_checked_again_at_the_end(end):
    keys = {"deadline": "1970-01-01T01:00:00Z"} if end == "the deadline" else {}
    first = with_metrics(by_epoch([1_000, 1_400, 1_000]), errors=by_epoch([1_000] * 3))
    history = after(started(THREE, external=True, on_decision="ship_best", **GUARDED, **keys), first)
    assert history.winners == ("a",)
    goal = by_epoch([1_000, 1_400, 1_000], [1_000, 1_400, 200 if end == "the last verdict" else 1_000])
    later = with_metrics(goal, errors=by_epoch([1_000] * 3, [1_000, 1_330, 1_000]))
    if end == "a stop":
        history = lifecycle.stop(history, later, now=2, by="test")
    else:
        history = step(history, later, HOUR).history
    assert history.winners == ()
    assert history.serve != "a"


def test_a_verdict_is_judged_again_on_mended_counts_and_no_merge_restores_it():
    dropped = counts([10_000] * 2, [100, 140])
    wrong = after(started(margin=0.02, power=0.8, on_decision="ship_best"), dropped)
    assert (wrong.verdicts[0].verdict, wrong.serve) == ("no_gain", "control")
    mended = step(wrong, A_WINS, 2)
    assert (mended.report.arms["a"].verdict, mended.report.serving) == ("better", "a")
    assert audit(mended.history)[1:] == [
        "a's verdict no_gain is withdrawn: the counts on which it fell have changed",
        "a: better",
    ]
    for pair in ((wrong, mended.history), (mended.history, wrong)):
        assert merge(*pair, lambda _: A_WINS, 3).winners == ("a",)


def test_a_pass_on_missing_errors_is_withdrawn_when_they_arrive():
    history = after(started(**GUARDED), with_metrics(A_WINS, errors=counts([10_000] * 2, [0, 0])))
    assert history.winners == ("a",)
    report = step(history, with_metrics(A_WINS, errors=counts([10_000] * 2, [200, 1_000])), 2).report
    assert (status(report), report.decision.action) == ("failed", "keep_control")


@pytest.mark.parametrize(("total", "verdict"), [(1_090, "better"), (1_060, "undecided")])
def test_a_move_of_under_a_standard_error_withdraws_nothing(total, verdict):
    """The standard error is 44 conversions, and neither total would give the verdict."""
    keys = {"margin": 0.01, "power": 0.8}
    history = after(started(**keys), counts([10_000] * 2, [1_000, 1_120]))
    mended = counts([10_000] * 2, [1_000, total])
    assert (history.winners, analyze(mended, **keys).winners) == (("a",), ())
    assert report_of(history, mended, 2).arms["a"].verdict == verdict


def test_many_more_users_in_a_verdicts_epoch_withdraw_it_only_if_a_rebuild_changes_their_lift():
    history, later = after(started(), A_WINS), counts([50_000] * 2, [5_000] * 2)
    assert report_of(history, later, 3).arms["a"].verdict == "better"
    assert report_of(before_recount(history, later), later, 3).arms["a"].verdict == "better"
    rebuilt = before_recount(history, A_WINS)
    assert report_of(rebuilt, later, 3).arms["a"].verdict == "undecided"
    assert report_of(after(rebuilt, A_WINS), later, 3).arms["a"].verdict == "better"


def test_nothing_falls_or_is_withdrawn_while_late_exposures_are_a_fault():
    late = {"late": LateExposures(share=0.1, delay=HOUR)}
    assert not after(started(), replace(A_WINS, **late)).verdicts
    report = report_of(after(started(), A_WINS), replace(TIE, **late), 2)
    assert (report.arms["a"].verdict, report.decision.action) == ("better", "wait")


@pytest.mark.parametrize("stopped", [False, True])
def test_a_shipped_arm_stays_when_its_counts_change_and_the_report_warns(stopped):
    history = after(started(on_decision="ship_best"), A_WINS)
    if stopped:
        history = lifecycle.stop(history, A_WINS, serve="a", now=1, by="test")
    stepped = step(history, TIE, 2)
    assert stepped.report.serving == "a"
    assert "have changed" in warnings(stepped.report)["verdict_in_doubt"]
    assert step(stepped.history, TIE, 3).history is stepped.history


@pytest.mark.parametrize(("young", "action"), [(100, "wait"), (0, "keep_control")])
def test_a_winner_in_doubt_waits_for_its_young_users_and_then_does_not_ship(young, action):
    history = after(started(external=True), A_WINS)
    report = report_of(history, by_epoch([1_000, 1_400], [1_500, 1_000], young=young), 2)
    assert (report.arms["a"].verdict, report.decision.action) == ("better", action)
    assert report.winners == (("a",) if young else ())
    assert "later users" in report.decision.reason


def test_a_winner_that_is_proven_worse_in_a_segment_ships_and_says_so():
    data = counts([[40_000, 5_000]] * 2, [[4_000, 500], [5_200, 300]])
    report = analyze(data, segments={"desktop": {}, "tablet": {}})
    assert report.decision.action == "ship"
    assert "proven worse in segment 'tablet'" in report.decision.reason
    assert "'tablet'" in warnings(report)["segment_harm"]
    even = counts([[40_000, 5_000]] * 2, [[4_000, 500], [5_200, 480]])
    assert "segment_harm" not in warnings(analyze(even, segments={"desktop": {}, "tablet": {}}))


def test_a_guardrail_with_no_goal_is_named_until_the_file_gives_one():
    data, assumed = with_metrics(A_WINS, errors=TIE), {"errors": {"tolerance": 0.02}}
    history = after(started(guardrails=assumed), data)
    assert "'errors'" in warnings(report_of(history, data, 2))["assumed_goal"]
    spelt = started(guardrails={"errors": {"tolerance": 0.02, "goal": "increase"}}).experiment
    edited = lifecycle.edit(history, spelt, now=2, by="test", counts=data)
    assert "assumed_goal" not in warnings(report_of(edited, data, 2))
    assert edited.changes == history.changes


def test_a_tables_zeros_are_taken_as_they_stand_and_the_decision_says_so():
    report = analyze(with_metrics(A_WINS, errors=counts([10_000] * 2, [0, 0])), **GUARDED)
    assert report.decision.action == "ship"
    assert "only zeros for 'errors'" in report.decision.reason
    assert "silent_metric" in warnings(report)


@pytest.mark.parametrize(("in_control", "warns"), [(29, False), (30, True)])
def test_an_arm_with_none_of_a_guardrails_events_is_only_warned_of(in_control, warns):
    report = analyze(with_metrics(A_WINS, errors=counts([10_000] * 2, [in_control, 0])), **GUARDED)
    assert (report.decision.action, "silent_metric" in warnings(report)) == ("ship", warns)


@pytest.mark.parametrize(("squares", "warns"), [(9_000, False), (200_000, True)])
def test_counts_that_vary_far_more_than_poisson_counts_need_a_cap(squares, warns):
    data = counts([10_000] * 2, [3_000] * 2, squares=[squares] * 2, nonzero=[1_500] * 2)
    assert ("uncapped" in warnings(analyze(data, metric={"family": "poisson"}))) == warns
