import statistics

import numpy as np
import pytest

from tests.inference.users import sums_of
from trackstop.inference import epochs, hypotheses
from trackstop.model.experiment import Metric


def lift_of(outcomes, importances, *, binary=False):
    """`outcomes[segment][epoch]` is a pair of lists, the control's and the arm's."""
    cells = sums_of([[[pair[arm] for pair in pairs] for pairs in outcomes] for arm in (0, 1)])
    control, arm = cells.map(lambda values: values[:1]), cells.map(lambda values: values[1:])
    return epochs.lifts(epochs.compare(control, arm, binary=binary), np.array([importances], dtype=float))[0]


@pytest.mark.parametrize("deviations", [(1, 5), (5, 1)], ids=["separate is larger", "pooled is larger"])
def test_the_lift_matches_a_slow_reference_on_single_users(deviations):
    rng, importances = np.random.default_rng(0), (0.7, -1.5)
    outcomes = [
        [
            [rng.normal(epoch, sd, n + epoch).tolist() for sd, n in zip(deviations, (40, 9), strict=True)]
            for epoch in range(3)
        ]
        for _ in importances
    ]
    value = pooled = separate = spread = 0
    for beta, pairs in zip(importances, outcomes, strict=True):
        rows = [(len(x) * len(y) / (len(x) + len(y)), x, y) for x, y in pairs]
        weight = sum(h for h, _, _ in rows)
        for h, x, y in rows:
            value += beta * h * (statistics.mean(y) - statistics.mean(x)) / weight
            pooled += beta**2 * h * statistics.variance(x + y) / weight**2
            separate += (beta * h / weight) ** 2 * sum(statistics.variance(v) / len(v) for v in (x, y))
        spread += beta**2 / weight

    lift = lift_of(outcomes, importances)

    assert (separate > pooled) == (deviations == (1, 5))
    assert (lift.value, lift.variance, lift.size) == pytest.approx(
        (value, max(pooled, separate), 2.2**2 / spread)
    )


def test_a_rate_and_a_split_that_move_together_make_no_lift():
    low, high = [1] + [0] * 9, [1, 0] * 5
    assert lift_of([[(low * 9, low), (high, high * 9)]], [1], binary=True).value == pytest.approx(0)


def test_a_segment_without_a_comparison_leaves_no_lift_unless_it_does_not_matter():
    outcomes = [[([1, 2], [3, 5]), ([], [])], [([1, 2], []), ([], [4, 4])]]
    assert lift_of(outcomes, [1, 1]) is None
    assert lift_of(outcomes, [1, 0]).value == pytest.approx(2.5)


@pytest.mark.parametrize(("common", "rare"), [(0, 1), (1, 0)])
def test_a_segment_with_few_of_either_outcome_takes_the_variance_of_all(common, rare):
    half, thin = [0, 1] * 50, [rare] + [common] * 99
    lift = lift_of([[(half, half)], [(thin, thin)]], [0, 1], binary=True)
    typical = (statistics.variance(half) + statistics.variance(thin)) / 2
    assert lift.variance == pytest.approx(typical * 2 / 100)


def test_equal_outcomes_have_no_variance_whatever_the_rounding():
    assert lift_of([[([0.1] * 7, [0.1] * 7)]], [1]).variance == 0


def test_a_lone_user_counts_with_the_square_of_the_gap():
    assert lift_of([[([0.0] * 99, [10.0])]], [1]).variance == pytest.approx(100)


def test_hours_merge_until_cells_average_ten_users():
    assert epochs.merged_starts(np.array([5.0, 14, 1, 300, 19, 2, 3]), cells=2).tolist() == [0, 3, 4, 6]


def fee_and_orders(orders, price):
    """100 users who all pay a fee of 1, and of whom some order at this price."""
    return [1.0 + price] * orders + [1.0] * (100 - orders)


@pytest.mark.parametrize("price", [50, -50])
def test_the_third_moment_of_a_lift_is_read_from_how_epochs_vary(price):
    pairs = [([1.0, 2.0] * 50, fee_and_orders(orders, price)) for orders in (1, 9, 2, 8, 1, 9)]
    outcomes = np.concatenate([arm for _, arm in pairs])
    by_definition = np.mean((outcomes - outcomes.mean()) ** 3) / len(outcomes) ** 2

    assert lift_of([pairs], [1]).third_moment == pytest.approx(by_definition, rel=0.1)
    assert lift_of([[pair[::-1] for pair in pairs]], [1]).third_moment == pytest.approx(
        -by_definition, rel=0.1
    )
    assert lift_of([pairs[:1]], [1]).third_moment == pytest.approx(0)


def test_skew_raises_the_variance_only_towards_the_outcomes_that_a_sample_may_have_missed():
    lift = lift_of([[([1.0, 2.0] * 50, fee_and_orders(orders, 50)) for orders in (1, 9, 2, 8, 1, 9)]], [1])
    metric = Metric(name="revenue", family="gaussian")

    def variance(gap, *, moved=True):
        return hypotheses.variance_at(lift, metric, lift.value + gap, relative=False, moved=moved)

    assert variance(1) == pytest.approx(lift.variance + lift.third_moment / lift.variance)
    assert variance(1) > 1.3 * lift.variance
    assert variance(-1) == variance(1, moved=False) == pytest.approx(lift.variance)
