import re

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planner.builders import (
    A_WINS,
    A_WINS_B_TIES,
    BOTH_WIN,
    THREE,
    after,
    counts,
    experiment,
    no_counts,
    started,
)
from trackstop.model import limits
from trackstop.model.units import MINUTE
from trackstop.planner import lifecycle
from trackstop.planner.history import Withdrawal
from trackstop.planner.publishing import plan_of
from trackstop.planner.step import report_of, step
from trackstop_allocator.errors import InvalidInputError, RefusedError

WHO = {"now": 5, "by": "test"}
NEARLY = counts([10_000] * 3, [1_000, 1_140, 1_045])
HALVES = {"x": {"share": 0.5}, "y": {"share": 0.5}}


def plan(history):
    return plan_of(history, uid=7, shards=4)


def test_a_pause_serves_the_control_and_resume_enrols_again():
    paused = lifecycle.pause(started(), reason="incident", **WHO)
    resumed = lifecycle.resume(paused, **WHO)
    assert (plan(paused).epoch, plan(paused).serve, plan(paused).probabilities) == (1, "control", None)
    assert (plan(resumed).epoch, plan(resumed).serve, plan(resumed).probabilities) == (
        2,
        None,
        ((0.5,), (0.5,)),
    )
    assert [(change.action, change.reason) for change in resumed.changes] == [
        ("start", ""),
        ("pause", "incident"),
        ("resume", ""),
    ]


@pytest.mark.parametrize(
    "act",
    [
        lambda history: lifecycle.pause(history, **WHO),
        lambda history: lifecycle.resume(history, **WHO),
        lambda history: lifecycle.disable(history, "a", **WHO),
        lambda history: lifecycle.stop(history, NEARLY, serve="a", **WHO),
        lambda history: lifecycle.edit(history, experiment(THREE, max_users=9), **WHO),
    ],
)
def test_a_repeat_changes_nothing(act):
    once = act(started(THREE))
    assert act(once) is once


def test_a_stop_freezes_the_report_with_the_risk_reached():
    stopped = lifecycle.stop(started(THREE), NEARLY, **WHO)
    report = report_of(stopped, BOTH_WIN, 9)
    assert (report.state, report.serving, report.arms) == (
        "stopped",
        "control",
        report_of(started(THREE), NEARLY, 5).arms,
    )
    assert (step(stopped, BOTH_WIN, 9).history, step(stopped, BOTH_WIN, 9).report) == (stopped, report)
    assert (lifecycle.finished_at(started()), lifecycle.finished_at(stopped)) == (None, 5 + 70 * MINUTE)


def test_a_stop_keeps_a_verdict_that_no_step_had_stored():
    assert lifecycle.stop(started(), A_WINS, **WHO).final_report.arms["a"].verdict == "better"


def test_a_stopped_experiment_serves_another_arm_only_when_it_is_named():
    stopped = lifecycle.stop(started(), A_WINS, serve="a", **WHO)
    assert lifecycle.stop(stopped, A_WINS, **WHO) is stopped
    undone = lifecycle.stop(stopped, A_WINS, serve="control", now=9, by="test")
    assert (plan(undone).serve, undone.final_report.serving, undone.stopped_at) == ("control", "control", 5)


@pytest.mark.parametrize(
    "act",
    [
        lifecycle.pause,
        lifecycle.resume,
        lambda history, **who: lifecycle.edit(history, experiment(THREE), **who),
    ],
)
def test_a_stopped_experiment_cannot_run_again(act):
    with pytest.raises(RefusedError, match="is stopped"):
        act(lifecycle.stop(started(), A_WINS, **WHO), **WHO)


def test_an_unknown_arm_is_refused_with_the_known_ones():
    with pytest.raises(InvalidInputError, match="no arm 'z'; its arms are 'control', 'a'"):
        lifecycle.stop(started(), A_WINS, serve="z", **WHO)


def test_the_control_cannot_be_disabled_nor_a_disabled_arm_served():
    with pytest.raises(RefusedError, match="is the control"):
        lifecycle.disable(started(), "control", **WHO)
    with pytest.raises(RefusedError, match="was disabled"):
        lifecycle.stop(lifecycle.disable(started(), "a", **WHO), A_WINS, serve="a", **WHO)


@pytest.mark.parametrize("keys", [{}, {"method": "glr"}, {"split": [1, 1, 1]}])
def test_a_disabled_arm_gets_no_users_and_does_not_hold_up_the_decision(keys):
    history = lifecycle.disable(started(THREE, **keys), "b", **WHO)
    assert (plan(history).probabilities, plan(history).disabled) == (((0.5,), (0.5,), (0,)), ("b",))
    report = report_of(history, BOTH_WIN, 9)
    assert (report.state, report.better, report.arms["b"].verdict) == ("decided", ("a",), "undecided")


def test_disabling_the_shipped_arm_serves_the_control():
    shipped = after(started(on_decision="ship_best"), A_WINS)
    assert plan(after(lifecycle.disable(shipped, "a", **WHO), A_WINS)).serve == "control"


def test_disabling_every_arm_decides_nothing():
    stepped = step(lifecycle.disable(started(), "a", **WHO), A_WINS, 9)
    assert (stepped.report.decided, stepped.report.delta_hat, plan(stepped.history).probabilities) == (
        False,
        1,
        None,
    )
    assert [warning.kind for warning in stepped.report.warnings] == ["nothing_to_compare"]


@pytest.mark.parametrize(
    "keys",
    [
        {"split": [9, 1]},
        {"max_users": 10**6},
        {"deadline": "2030-01-01"},
        {"on_decision": "control"},
        {"delta": 0.01},
        {"cycle": "7d"},
        {"mode": "agnostic"},
        {"default_segment": "x"},
        {"lateness": "1h"},
    ],
)
def test_a_safe_edit_applies_in_a_new_epoch(keys):
    new = experiment(segments=HALVES, **keys)
    edited = lifecycle.edit(started(segments=HALVES), new, **WHO)
    assert (edited.experiment, plan(edited).epoch, edited.changes[-1].reason) == (
        new,
        1,
        f"changed {next(iter(keys))}",
    )


def test_an_edit_keeps_the_adapted_split_unless_it_sets_one():
    history = after(started(THREE), NEARLY)
    assert (
        plan(lifecycle.edit(history, experiment(THREE, max_users=10**6), **WHO)).probabilities
        == plan(history).probabilities
    )
    assert plan(lifecycle.edit(history, experiment(THREE, split=[2, 1, 1]), **WHO)).probabilities == (
        (0.5,),
        (0.25,),
        (0.25,),
    )


@pytest.mark.parametrize(("on_decision", "serve"), [("hold", None), ("control", "control")])
def test_a_new_on_decision_takes_back_a_ship(on_decision, serve):
    shipped = after(started(on_decision="ship_best"), A_WINS)
    assert plan(lifecycle.edit(shipped, experiment(on_decision=on_decision), **WHO)).serve == serve


@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("arms", {"arms": ("a", "control")}),
        ("arms", {"arms": ("control", "b", "a")}),
        ("segments", {"segments": dict(reversed(HALVES.items()))}),
        ("mode", {"mode": "oblivious"}),
        ("external", {"external": True}),
        ("cycle", {"cycle": "6h"}),
    ],
)
def test_what_users_are_counted_by_never_changes(key, keys):
    history = started(segments=HALVES)
    with pytest.raises(RefusedError, match=rf"\({re.escape(key)}: "):
        lifecycle.edit(history, experiment(**{"segments": HALVES, **keys}), counts=no_counts(history), **WHO)


@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("delta", {"delta": 0.1}),
        ("margin", {"margin": "2%"}),
        ("method", {"method": "glr"}),
        ("metric.goal", {"metric": {"goal": "decrease"}}),
        ("segments", {"segments": {"x": {"share": 0.9}, "y": {"share": 0.1}}}),
        ("cycle", {"cycle": None}),
    ],
)
def test_the_question_changes_only_before_there_is_evidence(key, keys):
    history, new = (
        started(segments=HALVES, cycle="1d"),
        experiment(**{"segments": HALVES, "cycle": "1d", **keys}),
    )
    assert lifecycle.edit(history, new, counts=no_counts(history), **WHO).experiment == new
    with pytest.raises(RefusedError, match=rf"\({re.escape(key)}: .*voids"):
        lifecycle.edit(history, new, counts=counts([[1, 0], [0, 0]], [[0, 0]] * 2), **WHO)


@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("metric.name", {"metric": {"name": "other"}}),
        ("metric.window", {"metric": {"window": "2h"}}),
        ("metric.family", {"metric": {"family": "poisson"}}),
        ("metric.cap", {"metric": {"cap": 5}}),
        ("metric.where", {"metric": {"where": {"size": 1}}}),
        ("unit", {"unit": "account"}),
    ],
)
def test_a_metric_changes_only_while_it_has_counted_nobody_and_no_verdict_rests_on_it(key, keys):
    new, zeros = experiment(**keys), counts([500, 500], [0, 0])
    assert lifecycle.edit(started(), new, counts=zeros, **WHO).experiment == new
    with pytest.raises(RefusedError, match=rf"\({re.escape(key)}: users have been counted"):
        lifecycle.edit(started(), new, counts=counts([500, 500], [0, 1]), **WHO)
    with pytest.raises(RefusedError, match=rf"\({re.escape(key)}: a verdict rests on it"):
        lifecycle.edit(after(started(), A_WINS), new, counts=zeros, **WHO)


@pytest.mark.parametrize("keys", [{"audience": {"country": "DE"}}, {"segment_by": "country"}])
def test_who_takes_part_and_in_which_segment_changes_only_before_the_first_user(keys):
    history, new = started(segments=HALVES), experiment(segments=HALVES, **keys)
    assert lifecycle.edit(history, new, counts=no_counts(history), **WHO).experiment == new
    with pytest.raises(RefusedError, match=rf"\({next(iter(keys))}: .*trackstop restart"):
        lifecycle.edit(history, new, counts=counts([[1, 0], [0, 0]], [[0, 0]] * 2), **WHO)


def test_the_outcomes_of_users_who_are_not_mature_are_evidence_too():
    with pytest.raises(RefusedError, match="voids"):
        lifecycle.edit(started(), experiment(margin=0.1), counts=counts([0, 0], [0, 5], young=9), **WHO)


def test_delta_cannot_fall_below_the_risk_of_a_verdict():
    with pytest.raises(RefusedError, match="already fallen"):
        lifecycle.edit(after(started(), A_WINS), experiment(delta=1e-30), **WHO)


def test_an_added_arm_gets_users_and_raises_the_bar_for_the_others():
    history = lifecycle.edit(started(), experiment(THREE), **WHO)
    alone = report_of(started(), counts([1e4] * 2, [1_000, 1_140]), 9)
    report = report_of(history, counts([1e4, 1e4, 0], [1_000, 1_140, 0]), 9)
    assert plan(history).probabilities == ((1 / 3,),) * 3
    assert report.arms["a"].delta_hat == pytest.approx(2 * alone.delta_hat)
    assert "sample_ratio" not in [warning.kind for warning in report.warnings]


def test_an_arm_added_after_a_verdict_shares_only_the_risk_that_is_left():
    history = lifecycle.edit(after(started(THREE), A_WINS_B_TIES), experiment((*THREE, "c")), **WHO)
    report = report_of(history, counts([1e4, 1e4, 1e4, 0], [1_000, 1_400, 1_140, 0]), 9)
    alone = report_of(started(), counts([1e4] * 2, [1_000, 1_140]), 9)
    assert report.arms["b"].delta_hat == pytest.approx(4 * alone.delta_hat)


def test_no_arm_can_be_added_to_a_decided_experiment():
    with pytest.raises(RefusedError, match="spent the risk"):
        lifecycle.edit(after(started(), A_WINS), experiment(THREE), **WHO)


def test_near_the_limit_of_epochs_an_experiment_can_still_be_paused_and_stopped():
    history = started()
    late = msgspec.structs.replace(history.epochs[0], number=limits.MAX_EPOCH - 10)
    paused = lifecycle.pause(msgspec.structs.replace(history, epochs=(late,)), **WHO)
    with pytest.raises(RefusedError, match="100,000 epochs"):
        lifecycle.resume(paused, **WHO)
    assert lifecycle.stop(paused, A_WINS, **WHO).state == "stopped"


ACTS = [
    lambda history: lifecycle.pause(history, **WHO),
    lambda history: lifecycle.resume(history, **WHO),
    lambda history: lifecycle.stop(history, NEARLY, **WHO),
    lambda history: lifecycle.stop(history, NEARLY, serve="b", **WHO),
    *(lambda history, arm=arm: lifecycle.disable(history, arm, **WHO) for arm in "ab"),
    *(lambda history, data=data: after(history, data) for data in (NEARLY, A_WINS_B_TIES, BOTH_WIN) * 2),
    *(
        lambda history, keys=keys: lifecycle.edit(history, experiment(THREE, **keys), **WHO)
        for keys in ({"on_decision": "ship_best"}, {"split": [1, 0, 1]}, {"max_users": 100}, {})
    ),
]


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(ACTS), min_size=4, max_size=12))
def test_no_history_gives_one_epoch_two_plans_or_loses_a_verdict(acts):
    history, plans = started(THREE), {}
    for act in acts:
        try:
            before, history = history, act(history)
        except RefusedError:
            continue
        assert plans.setdefault(plan(history).epoch, plan(history)) == plan(history)
        assert history.epochs[: len(before.epochs)] == before.epochs
        standing = [old for old in before.verdicts if Withdrawal.of(old) not in history.withdrawn]
        assert all(history.stored_verdict(old.arm).verdict == old.verdict for old in standing)
        assert history.serve not in history.disabled
