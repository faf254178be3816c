"""The triangular test, as the planner runs it."""

import math

import msgspec
import numpy as np
import pytest

from tests.planner.builders import THREE, after, analyze, arrivals, counts, started, warnings
from trackstop.inference.boundaries import triangle
from trackstop.model.units import DAY
from trackstop.planner.history import History
from trackstop.planner.step import report_of, step

POWER = {"margin": 0.01, "power": 0.8}
PIVOT, Z = 0.659307, 1.644854


def pooled_variance(users, total):
    """The larger of the released two, for a rate."""
    rate = sum(total) / sum(users)
    pooled = rate * (1 - rate) * sum(users) / (sum(users) - 1) * sum(1 / n for n in users)
    return max(pooled, sum(x / n * (1 - x / n) / (n - 1) for n, x in zip(users, total, strict=True)))


def growing(history, rates, users_a_look=1_000):
    """Each step, on users who convert at exactly these rates, until the decision."""
    for look in range(1, 1_000):
        users = look * users_a_look
        stepped = step(history, counts([users] * len(rates), [users * rate for rate in rates]), look * DAY)
        yield stepped
        if (history := stepped.history).decided:
            return


@pytest.mark.parametrize(("total", "verdict"), [(1_090, "undecided"), (1_130, "better")])
def test_delta_hat_is_the_upper_lines_when_that_is_nearer(total, verdict):
    variance = pooled_variance([10_000] * 2, [1_000, total])
    information, score = 0.01**2 / variance, (total - 1_000) / 10_000 * 0.01 / variance
    arm = analyze(counts([10_000] * 2, [1_000, total]), **POWER).arms["a"]
    assert arm.delta_hat == pytest.approx(math.exp(-PIVOT * (score - PIVOT * information / 2)) / 2, rel=1e-5)
    assert arm.verdict == verdict
    assert (arm.path[-1].information, arm.path[-1].score) == pytest.approx((information, score))


@pytest.mark.parametrize(("margin", "ratio", "shift"), [(0.02, 0, 0.02), ("100%", 1, 0)])
def test_the_lower_line_has_the_variance_of_means_moved_to_the_margin(margin, ratio, shift):
    users, base, lift = (19_000, 1_000), 0.02, -0.005
    control = (base * users[0] + (base + lift - shift) * users[1]) / (users[0] + (1 + ratio) * users[1])
    moved = (1 + ratio) * control + shift
    variance = (1 + ratio) ** 2 * control * (1 - control) / users[0] + moved * (1 - moved) / users[1]
    exponent = (1 - PIVOT) * ((1 + PIVOT) * 0.02**2 / 2 - lift * 0.02) / variance
    arm = analyze(counts(users, [380, 15]), margin=margin, power=0.8).arms["a"]
    assert (arm.verdict, arm.delta_hat) == (
        "no_gain",
        pytest.approx(0.25 / 2 * math.exp(-exponent), rel=1e-5),
    )


def test_the_upper_line_is_higher_while_thin_data_holds_back_the_lower():
    variance = pooled_variance([1_000] * 2, [2, 20])
    exponent = PIVOT * (0.018 * 0.01 - PIVOT * 0.01**2 / 2) / variance
    assert analyze(counts([1_000] * 2, [2, 20]), **POWER).delta_hat == pytest.approx(
        math.exp(-exponent), rel=1e-4
    )


@pytest.mark.parametrize("gain", [-0.01, 0, 0.0065, 0.0066, 0.0067, 0.01, 0.03])
def test_every_arm_ends_within_the_latest_end_and_delta_hat_crosses_just_then(gain):
    *waiting, last = (stepped.report for stepped in growing(started(**POWER), [0.1, 0.1 + gain]))
    assert all(report.delta_hat > 0.05 and report.decision.action == "wait" for report in waiting)
    assert (last.delta_hat <= 0.05, last.progress, last.users_at_most) == (True, 1, 0)
    assert last.users <= min(report.users + report.users_at_most for report in waiting) + 2_000
    assert all(0 < report.progress < 1 and report.users_needed <= report.users_at_most for report in waiting)


def test_the_latest_end_is_where_the_lines_meet_or_at_a_limit():
    data = counts([1_000] * 2, [100] * 2)
    meet = triangle(0.05, 0.2).most_information * 4 * 0.09 / 0.01**2
    assert report_of(started(**POWER), data, 0).users_at_most == pytest.approx(meet - 2_000, rel=0.01)
    limited = report_of(started(max_users=5_000, deadline="1970-01-03T00:00:00Z", **POWER), data, DAY)
    assert (limited.users_at_most, limited.seconds_at_most) == (3_000, 86_400)


def test_worse_needs_the_confidence_sequence_and_does_not_wait_for_the_lower_line():
    assert analyze(counts([10_000] * 2, [1_000, 900]), **POWER).arms["a"].verdict == "no_gain"
    arm = analyze(counts([10_000] * 2, [1_000, 700]), margin=1e-5, power=0.8).arms["a"]
    assert (arm.verdict, arm.interval[1] < 0) == ("worse", True)


@pytest.mark.parametrize("total", [1_000, 1_200])
def test_a_verdict_at_the_first_look_has_a_fixed_tests_interval(total):
    arm = analyze(counts([10_000] * 2, [1_000, total]), **POWER).arms["a"]
    assert arm.expected_lift == arm.lift
    assert arm.interval == pytest.approx(
        (arm.lift - Z * arm.standard_error, arm.lift + Z * arm.standard_error)
    )


def test_looks_that_a_cycle_held_back_do_not_count_as_looks():
    history = started(cycle="1d", **POWER)
    for hours in (6, 12, 26):
        data = counts([500 * hours] * 2, [50 * hours, 60 * hours], arrivals=arrivals([[1_000]] * hours))
        history = after(history, data)
    arm = report_of(history, data, 1).arms["a"]
    assert (arm.verdict, arm.expected_lift, len(arm.path)) == ("better", arm.lift, 3)


def test_looks_that_thin_data_held_back_do_not_count_either():
    *_, last = growing(started(**POWER), [0.0005, 0.0005], users_a_look=500)
    arm = last.report.arms["a"]
    assert (arm.verdict, arm.expected_lift) == ("no_gain", 0)
    assert arm.interval == pytest.approx((-Z * arm.standard_error, Z * arm.standard_error))


@pytest.mark.parametrize(("goal", "sign"), [("increase", 1), ("decrease", -1)])
def test_a_win_found_by_watching_is_corrected_towards_zero_and_later_users_narrow_it(goal, sign):
    *_, last = growing(started(metric={"goal": goal}, **POWER), [0.1, 0.1 + sign * 0.012], users_a_look=200)
    arm = last.report.arms["a"]
    assert 0 < min(sign * end for end in arm.interval) < sign * arm.expected_lift < 0.97 * sign * arm.lift
    assert min(sign * end for end in arm.relative_interval) > 0
    restored = msgspec.json.decode(msgspec.json.encode(last.history), type=History)
    later = report_of(restored, counts([1e5] * 2, [1e4, 1e4 + sign * 1_100]), 0).arms["a"]
    assert later.path == arm.path
    assert sign * arm.expected_lift < sign * later.expected_lift < sign * later.lift
    assert np.ptp(later.interval) == pytest.approx(2 * Z * later.standard_error, rel=0.02)


def test_the_path_runs_between_the_lines_and_ends_on_one():
    *_, last = growing(started(**POWER), [0.1, 0.11], users_a_look=200)
    lines, (*inside, end) = last.report.arms["a"].lines, last.report.arms["a"].path

    def heights(point):
        upper = lines.upper_start + lines.upper_slope * point.information
        return point.score - lines.lower_start - lines.lower_slope * point.information, upper - point.score

    assert len(inside) > 20
    assert min(min(heights(point)) for point in inside) > 0 >= heights(end)[1]
    assert analyze(counts([1_000] * 2, [100] * 2), margin=0.01).arms["a"].lines is None


@pytest.mark.parametrize("mode", ["active", "proportional", "agnostic", "oblivious"])
def test_live_arms_get_equal_gaps_whatever_their_estimates(mode):
    keys = {"mode": mode, "segments": {"x": {"share": 0.5}, "y": {"share": 0.5}}, **POWER}
    history = started(("control", *"abcd"), **keys)
    total = np.array([[1_000], [1_000], [1_005], [1_010], [1_015]]).repeat(
        len(history.experiment.segment_names), 1
    )
    history = after(history, counts(np.full(total.shape, 2_000), total))
    expected = 0.8 * np.array([2, 1, 1, 1, 1]) / 6 + 0.2 / 5
    assert np.array(history.epochs[-1].probabilities)[:, 0] == pytest.approx(expected, abs=1e-3)


def test_the_control_gets_its_larger_share_before_any_user_is_mature():
    history = after(started(THREE, **POWER), counts([0] * 3, [0] * 3, young=500))
    assert history.epochs[-1].probabilities[0][0] == pytest.approx(
        0.8 * 2**0.5 / (2 + 2**0.5) + 0.2 / 3, abs=1e-5
    )


def amounts(users, means, deviation=1.0):
    means = np.array(means, float)
    return counts([users] * 2, users * means, squares=users * means**2 + (users - 1) * deviation**2)


@pytest.mark.parametrize(
    ("keys", "least"),
    [
        ({"power": 0.8, "margin": 0.5}, 1_000),
        ({"min_users": 300}, 300),
        ({"min_users": 300, "method": "glr"}, 300),
    ],
)
def test_no_verdict_falls_before_min_users(keys, least):
    early, due = (
        analyze(amounts(users, [5, 6]), metric={"family": "gaussian"}, **keys) for users in (least - 1, least)
    )
    assert (early.delta_hat, due.arms["a"].verdict) == (1, "better")
    assert "min_users" in warnings(early)["thin_data"]


def test_a_cap_adds_the_gap_times_the_cap_over_the_users_to_the_variance():
    variance = 2 * (2 * 999 + 500 * 0.1**2) / 1_999 / 1_000 + 0.1 * 50 / 1_000
    report = analyze(
        amounts(1_000, [5, 5.1]), metric={"family": "gaussian", "cap": 50}, margin=0.05, power=0.8
    )
    assert report.arms["a"].path[-1].information == pytest.approx(0.05**2 / variance)


@pytest.mark.parametrize("keys", [{}, {"margin": "5%", "power": 0.8, "min_users": 0}])
def test_an_arm_that_is_faster_until_it_times_out_wins_only_without_a_cap(keys):
    data, metric = amounts(200, [300, 150], deviation=50), {"family": "gaussian", "goal": "decrease"}
    capped, uncapped = (
        analyze(data, metric=metric | {"cap": 30_000}, **keys),
        analyze(data, metric=metric, **keys),
    )
    assert (capped.arms["a"].verdict, "uncapped" in warnings(capped)) == ("undecided", False)
    assert capped.arms["a"].interval[1] > 0
    assert (uncapped.arms["a"].verdict, "uncapped" in warnings(uncapped)) == ("better", True)


def test_with_a_cap_the_intervals_still_touch_zero_at_the_arms_delta_hat():
    data, metric = amounts(2_000, [5, 5.3]), {"family": "gaussian", "cap": 40}
    arm = analyze(data, metric=metric, delta=analyze(data, metric=metric).delta_hat).arms["a"]
    assert (arm.interval[0], arm.relative_interval[0]) == pytest.approx((0, 0), abs=1e-9)


def test_outcomes_of_both_signs_about_zero_still_end_a_tie():
    report = analyze(amounts(5_000, [1e-4, 1e-4]), metric={"family": "gaussian"}, margin=0.1, power=0.8)
    assert report.arms["a"].verdict == "no_gain"


@pytest.mark.parametrize(
    ("totals", "verdict"), [([0, 500], "better"), ([1, 500], "better"), ([0, 3], "undecided")]
)
def test_a_margin_in_percent_of_nearly_nothing_lets_an_overwhelming_gain_win(totals, verdict):
    report = analyze(counts([5_000] * 2, totals), margin="2%", power=0.8)
    assert (report.arms["a"].verdict, "empty_baseline" in warnings(report)) == (
        verdict,
        verdict == "undecided",
    )
