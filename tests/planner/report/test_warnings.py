import pytest

from tests.planner.builders import analyze, arrivals, counts, experiment, no_counts, started, warnings
from trackstop.model.counts import FIRST_HOURLY_EPOCH
from trackstop.model.units import HOUR
from trackstop.planner import lifecycle
from trackstop.planner.step import report_of

UNEVEN = counts([900, 100], [90, 10])


def test_a_new_experiment_has_no_warnings():
    history = started(segments={"x": {}, "y": {}}, cycle="1d")
    assert report_of(history, no_counts(history), 0).warnings == ()


@pytest.mark.parametrize(("first", "alarm"), [([900, 100], False), ([9_000, 1_000], False), ([900, 0], True)])
def test_a_changed_split_and_late_exposures_raise_no_alarm_but_lost_ones_do(first, alarm):
    history = lifecycle.edit(started(split=[9, 1]), experiment(split=[1, 1]), now=1, by="test")
    data = counts([[[first[0]], [first[1]]], [[500], [500 * (not alarm)]]], [[[20], [0]]] * 2)
    assert ("sample_ratio" in warnings(report_of(history, data, 2))) == alarm


def test_data_assigned_elsewhere_is_checked_only_against_a_declared_split():
    assert analyze(UNEVEN).warnings == analyze(UNEVEN, split=[9, 1]).warnings == ()
    assert (
        "'a' has 100 users, where its probabilities give about 500"
        in warnings(analyze(UNEVEN, split=[1, 1]))["sample_ratio"]
    )


@pytest.mark.parametrize(("last", "alarm"), [([[500], [500]], False), ([[900], [100]], True)])
def test_an_external_split_is_checked_as_it_stood_in_each_hour(last, alarm):
    history = started(external=True, split=[9, 1])
    history = lifecycle.edit(history, experiment(external=True, split=[1, 1]), now=HOUR + 5, by="test")
    hours = [FIRST_HOURLY_EPOCH + hour for hour in range(3)]
    data = counts([[[900], [100]], [[700], [300]], last], [[[20], [20]]] * 3, epochs=hours)
    assert ("sample_ratio" in warnings(report_of(history, data, 3 * HOUR))) == alarm


def test_what_the_counting_could_not_use_is_told():
    data = counts(
        [9, 9],
        [1, 2],
        rejected={"unknown_segment": 35, "bad_time": 1},
        losses=("Lost 5.",),
        users_in_two_arms=1,
    )
    told = warnings(analyze(data))
    assert "36 of the events or rows" in told["rejected"]
    assert "bad_time: 1, unknown_segment: 35" in told["rejected"]
    assert (told["lost_events"], told["two_arms"][:7]) == ("Lost 5.", "1 user ")


@pytest.mark.parametrize(("mode", "warned"), [("proportional", True), ("active", False)])
def test_declared_shares_far_from_the_users_are_named_unless_the_allocator_picks_segments(mode, warned):
    data = counts([[800, 200]] * 2, [[80, 20]] * 2)
    told = warnings(analyze(data, mode=mode, segments={"x": {"share": 0.5}, "y": {"share": 0.5}}))
    assert ("'x' has 80.0%, not 50.0%" in told.get("share_mismatch", "")) == warned


def test_an_important_segment_with_few_users_is_named():
    data = counts([[9_000, 30]] * 2, [[900, 3]] * 2)
    told = warnings(analyze(data, segments={"x": {"importance": 1}, "y": {"importance": 1}}))
    assert "segment 'y'" in told["rare_segment"]


@pytest.mark.parametrize(("cycle", "kinds"), [(None, ["moving_mix"]), ("1d", [])])
def test_a_moving_mix_asks_for_a_cycle(cycle, kinds):
    data = counts(
        [[1_200] * 2] * 2, [[120] * 2] * 2, arrivals=arrivals(([[100, 0]] * 12 + [[0, 100]] * 12) * 2)
    )
    assert list(warnings(analyze(data, segments={"am": {}, "pm": {}}, cycle=cycle))) == kinds


@pytest.mark.parametrize(("hours", "verdict"), [(20, "undecided"), (48, "better")])
def test_a_moving_mix_with_no_cycle_waits_for_a_whole_day(hours, verdict):
    day = [[100, 0]] * 12 + [[0, 100]] * 12
    data = counts([[1_200] * 2] * 2, [[120] * 2, [300] * 2], arrivals=arrivals((day * 2)[:hours]))
    report = analyze(data, segments={"am": {}, "pm": {}})
    assert (list(report.arms.values())[1].verdict, list(warnings(report))[-1]) == (verdict, "moving_mix")


def test_an_open_arm_that_the_split_gives_no_users_is_named():
    assert (
        "arm 'b'"
        in warnings(analyze(counts([9] * 3, [1] * 3), ("control", "a", "b"), split=[1, 1, 0]))["unserved_arm"]
    )


def test_a_cycle_cannot_be_checked_without_times():
    assert "no times" in warnings(analyze(UNEVEN, cycle="7d"))["cycle"]


@pytest.mark.parametrize(
    ("method", "variance", "warned"), [("glr", 3, True), ("glr", 1, False), ("epoch", 3, False)]
)
def test_glr_warns_of_counts_that_are_not_poisson(method, variance, warned):
    data = counts([5_000] * 2, [5_000] * 2, squares=[5_000 * (1 + variance)] * 2)
    assert ("overdispersed" in warnings(analyze(data, method=method, metric={"family": "poisson"}))) == warned
