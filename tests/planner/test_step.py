import msgspec
import numpy as np
import pytest

from tests.planner.builders import (
    A_LOSES,
    A_WINS,
    A_WINS_B_TIES,
    BOTH_WIN,
    THREE,
    after,
    counts,
    no_counts,
    started,
)
from trackstop.model.units import DAY
from trackstop.planner import lifecycle
from trackstop.planner.publishing import plan_of
from trackstop.planner.step import report_of, step

B_IS_CLOSER = counts([10_000] * 3, [1_000, 1_120, 1_045])


def plan(history):
    return plan_of(history, uid=7, shards=4)


def split(history):
    return np.array(plan(history).probabilities)


def test_an_experiment_starts_evenly_in_epoch_zero_and_an_idle_one_never_changes():
    history = started(THREE)
    assert (plan(history).epoch, plan(history).probabilities) == (0, ((1 / 3,),) * 3)
    assert step(history, no_counts(history), 999 * DAY).history is history


@pytest.mark.parametrize("method", ["epoch", "glr"])
@pytest.mark.parametrize("data", [B_IS_CLOSER, A_WINS_B_TIES, BOTH_WIN])
def test_a_second_step_on_the_same_counts_changes_nothing(method, data):
    first = step(started(THREE, method=method, on_decision="ship_best"), data, 1)
    assert step(first.history, data, 2).history is first.history
    assert report_of(first.history, data, 2) == first.report


def test_report_of_foresees_the_step_but_names_the_epoch_in_force():
    history = started(THREE, on_decision="ship_best")
    assert report_of(history, BOTH_WIN, 1) == msgspec.structs.replace(
        step(history, BOTH_WIN, 1).report, epoch=0
    )


@pytest.mark.parametrize(("young", "epoch"), [(499, 1), (500, 2)])
def test_an_epoch_ends_when_the_users_have_grown_by_a_twentieth(young, epoch):
    history = after(started(), counts([1e4] * 2, [1e3] * 2), counts([1e4] * 2, [1e3] * 2, young=young))
    assert plan(history).epoch == epoch


def test_a_decided_experiment_opens_no_more_epochs():
    history = after(started(), A_WINS, counts([1e6] * 2, [1e5, 2e5]))
    assert (plan(history).epoch, plan(history).state, plan(history).probabilities) == (1, "decided", None)


def test_the_split_adapts_when_a_burst_of_users_matures_with_no_new_ones():
    burst = after(started(THREE), counts([0] * 3, [0] * 3, young=10_000))
    assert split(burst) == pytest.approx(1 / 3)
    assert split(after(burst, B_IS_CLOSER))[2] > 0.4


def test_equal_gaps_get_the_square_root_rule_on_top_of_an_even_floor():
    history = after(started(("control", *"abcd")), counts([1e4] * 5, [1_000] + [1_080] * 4))
    assert split(history)[:, 0] == pytest.approx(0.8 * np.array([2, 1, 1, 1, 1]) / 6 + 0.2 / 5, abs=2e-3)


def test_a_gap_within_its_standard_error_draws_no_more_traffic_than_one_at_it():
    probabilities = split(after(started(THREE), counts([1e4] * 3, [1_000, 1_000, 1_030])))
    assert probabilities[1] == pytest.approx(probabilities[2], abs=0.02)


def test_a_decided_arm_gets_no_new_users_unless_the_split_is_fixed():
    assert split(after(started(THREE), A_WINS_B_TIES))[:, 0].tolist() == [0.5, 0, 0.5]
    assert split(after(started(THREE, split=[2, 1, 1]), A_WINS_B_TIES))[:, 0].tolist() == [0.5, 0.25, 0.25]


@pytest.mark.parametrize("method", ["epoch", "glr"])
def test_only_the_proportional_mode_lets_the_segment_move_the_arm(method):
    variances = np.array([[1, 1], [1, 9], [9, 1]])
    total = np.array([[0, 0], [10, 10], [10, 10]])
    data = counts([[100, 100]] * 3, total, squares=99 * variances + total**2 / 100)
    keys = {"method": method, "metric": {"family": "gaussian"}, "segments": {"x": {}, "y": {}}}
    agnostic, proportional = (
        split(after(started(THREE, mode=mode, **keys), data)) for mode in ("agnostic", "proportional")
    )
    assert agnostic[:, 0] == pytest.approx(agnostic[:, 1])
    assert proportional[1, 1] > proportional[1, 0] + 0.1


def test_the_active_mode_sends_users_by_importance_times_deviation():
    segments = {"x": {"importance": 1}, "y": {"importance": -2}, "z": {"importance": 0}}
    history = started(mode="active", metric={"family": "gaussian"}, segments=segments)
    assert plan(history).segment_probabilities == pytest.approx((1 / 3, 2 / 3, 0))
    history = after(history, counts([[100] * 3] * 2, np.zeros((2, 3)), squares=[[99, 99 * 4, 99]] * 2))
    assert plan(history).segment_probabilities == pytest.approx((0.8 * 0.2 + 0.1, 0.8 * 0.8 + 0.1, 0))


def test_the_oblivious_plan_reads_no_segment():
    routed = plan(started(mode="oblivious", segments={"x": {}, "y": {}}, default_segment="x"))
    assert (routed.segments, routed.default_segment, routed.probabilities) == ((), None, ((0.5,), (0.5,)))


def test_glr_tracks_all_enrolled_users_and_not_just_the_mature():
    data = counts([1e4] * 2, [1_000, 1_050], young=np.array([[5_000], [0]]))
    assert split(after(started(method="glr"), data))[:, 0].tolist() == [0, 1]


def test_cumulative_tracking_does_not_make_up_for_what_earlier_weights_asked():
    direct, cumulative = (
        split(after(started(THREE, method="glr", tracking=tracking), B_IS_CLOSER))[1, 0]
        for tracking in ("direct", "cumulative")
    )
    assert direct == 0 < cumulative < 0.15


@pytest.mark.parametrize(
    ("on_decision", "goal", "serve"),
    [
        ("hold", "increase", None),
        ("control", "increase", "control"),
        ("ship_best", "increase", "b"),
        ("ship_best", "decrease", "control"),
    ],
)
def test_a_decision_serves_what_on_decision_says(on_decision, goal, serve):
    history = after(started(THREE, {"goal": goal}, on_decision=on_decision), BOTH_WIN)
    assert (plan(history).state, plan(history).serve, plan(history).probabilities) == ("decided", serve, None)


def test_a_sample_ratio_mismatch_holds_back_the_ship_until_the_missing_users_arrive():
    held = after(started(on_decision="ship_best"), counts([10_000, 7_000], [1_000, 1_400]))
    assert (held.state, held.serve) == ("decided", None)
    shipped = after(held, A_WINS)
    assert (plan(shipped).serve, plan(shipped).epoch) == ("a", plan(held).epoch + 1)


def test_a_paused_experiment_takes_verdicts_but_ships_only_when_resumed():
    paused = after(lifecycle.pause(started(on_decision="ship_best"), now=1, by="t"), A_WINS)
    assert (paused.state, paused.decided, plan(paused).serve) == ("paused", True, "control")
    assert plan(after(lifecycle.resume(paused, now=2, by="t"), A_WINS)).serve == "a"


def test_max_users_closes_enrolment_and_stops_with_the_risk_once_they_are_mature():
    full = step(started(max_users=20_000), counts([100] * 2, [10] * 2, young=9_900), 1)
    assert (full.report.state, plan(full.history).probabilities) == ("running", None)
    assert [warning.kind for warning in full.report.warnings] == ["user_limit"]
    data = counts([10_000] * 2, [1_000, 1_130])
    done = step(full.history, data, 2)
    assert (done.report.state, done.report.decided, plan(done.history).serve) == ("stopped", False, "control")
    assert 0.05 < done.report.delta_hat == report_of(started(), data, 2).delta_hat < 1


def test_the_deadline_stops_an_experiment_and_ships_the_winner_so_far():
    history = started(THREE, deadline="1970-01-02T00:00:00Z", on_decision="ship_best")
    assert step(history, A_WINS_B_TIES, DAY - 1).history.state == "running"
    stopped = step(history, A_WINS_B_TIES, DAY).history
    assert (stopped.state, stopped.serve, stopped.stopped_at) == ("stopped", "a", DAY)
    assert "deadline" in stopped.changes[-1].reason


def test_a_decision_outranks_a_limit_reached_with_it():
    assert after(started(max_users=10), A_LOSES).state == "decided"


def test_an_external_experiment_publishes_no_probabilities_but_keeps_a_history():
    history = after(started(THREE, external=True), B_IS_CLOSER)
    assert (plan(history).external, plan(history).probabilities) == (True, None)
    assert [epoch.users for epoch in history.epochs] == [0, 30_000]


@pytest.mark.parametrize("keys", [{}, {"split": [1, 1]}, {"external": True}, {"method": "glr"}])
def test_the_users_needed_are_those_at_which_the_same_rates_decide(keys):
    def at(users):
        return report_of(started(**keys), counts([users / 2] * 2, [users * 0.05, users * 0.053]), 0)

    total = 30_000 + at(30_000).users_needed
    assert (at(total * 0.98).decided, at(total * 1.02).decided, at(total * 1.02).users_needed) == (
        False,
        True,
        0,
    )


def test_no_decision_is_in_sight_beside_a_tie():
    report = report_of(started(THREE), A_WINS_B_TIES, 0)
    assert (report.users_needed, report.seconds_needed) == (None, None)


def test_the_time_needed_follows_the_pace_of_the_epochs():
    history = started()
    for day in (1, 2, 3):
        stepped = step(history, counts([5_000 * day] * 2, [500 * day, 530 * day]), day * DAY)
        history, report = stepped.history, stepped.report
    assert report.seconds_needed == pytest.approx(report.users_needed / 10_000 * 86_400 + 70 * 60, abs=1)
