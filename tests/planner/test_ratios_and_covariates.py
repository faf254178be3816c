import statistics

import numpy as np
import pandas as pd
import pytest
import tea_tasting

from tests.planner.builders import analyze, counts_of, with_metrics
from trackstop.inference.comparison import compare_arms, slopes
from trackstop.model.experiment import Metric
from trackstop.model.sums import PairedSums, Sums

# Each user is (revenue, orders, prior), by epoch and arm.
TWO_EPOCHS = [
    [[(0, 0, 0), (20, 1, 10), (35, 2, 30), (0, 0, 5)], [(30, 1, 10), (0, 0, 0)]],
    [[(60, 2, 50), (25, 1, 10)], [(80, 2, 60), (45, 1, 20), (0, 0, 5), (55, 2, 40)]],
]
ONE_EPOCH = [[first + second for first, second in zip(*TWO_EPOCHS, strict=True)]]
REVENUE, ORDERS, PRIOR = range(3)
PER_ORDER = {"metric": {"family": "gaussian", "per": "orders"}, "metrics": {"orders": {"family": "poisson"}}}
ADJUSTED = {"metric": {"family": "gaussian", "covariate": "prior"}}


def data(users, paired):
    def column(index):
        return [[[[user[index] for user in arm]] for arm in epoch] for epoch in users]

    return counts_of(column(REVENUE), column(paired))


def cells_of(counts):
    return counts.goal.mature.map(lambda values: values.transpose(1, 2, 0))


@pytest.mark.parametrize(
    ("users", "keys", "paired", "expected"),
    [
        (ONE_EPOCH, PER_ORDER, ORDERS, (11.666667, 5.091751, 5.995228)),
        (TWO_EPOCHS, PER_ORDER, ORDERS, (9.285714, 4.482919, 5.961374)),
        (ONE_EPOCH, ADJUSTED, PRIOR, (5.402930, 5.044576, 5.078199)),
    ],
)
def test_lifts_and_standard_errors_have_the_worked_values(users, keys, paired, expected):
    counts = data(users, paired)
    arm = analyze(counts, **keys).arms["a"]
    metric = Metric(name="m", **keys["metric"])
    sums = compare_arms(metric, cells_of(counts), slice(1, 2), slice(1), lambda _: np.ones((1, 1))).sums
    separate = sums.separate.item() ** 0.5 / sums.weight.item()
    assert (arm.lift, separate, arm.standard_error) == pytest.approx(expected, abs=1e-6)


def test_a_ratio_serves_as_a_guardrail_and_as_a_secondary_metric():
    ratio, keys = data(ONE_EPOCH, ORDERS), {"family": "gaussian", "per": "m"}
    goal = counts_of([[[[0, 1] * 3]] * 2])
    report = analyze(
        with_metrics(goal, g=ratio, s=ratio), guardrails={"g": keys | {"tolerance": 1}}, metrics={"s": keys}
    )
    for shown in report.arms["a"].guardrails["g"], report.arms["a"].metrics["s"]:
        assert (shown.mean, shown.lift, shown.standard_error) == pytest.approx((35, 11.666667, 5.995228))
    assert report.arms["control"].metrics["s"].mean == pytest.approx(140 / 6)


def test_one_order_in_each_arm_decides_nothing_however_many_users_there_are():
    nobody = [(0, 0)] * 5_000
    arm = analyze(data([[[(10, 1), *nobody], [(90, 1), *nobody]]], ORDERS), **PER_ORDER).arms["a"]
    assert (arm.lift, arm.verdict, arm.interval) == (pytest.approx(80), "undecided", None)


def test_an_arm_with_no_denominator_has_no_ratio():
    arm = analyze(data([[[(10, 1)] * 5, [(0, 0)] * 5]], ORDERS), **PER_ORDER).arms["a"]
    assert (arm.mean, arm.lift) == (None, None)


def test_a_ratio_that_drifts_with_the_split_makes_no_lift():
    cheap, dear = [(10, 1), (20, 2), (0, 0)], [(50, 1), (100, 2), (0, 0)]
    arm = analyze(data([[cheap * 9, cheap], [dear, dear * 9]], ORDERS), **PER_ORDER).arms["a"]
    assert arm.lift == pytest.approx(0, abs=1e-9)
    assert "go by the lift" in arm.lift_note


def test_each_segment_has_the_ratio_that_it_would_have_alone():
    def column(index):
        return [[[[user[index] for user in epoch[arm]] for epoch in TWO_EPOCHS] for arm in (0, 1)]]

    report = analyze(counts_of(column(REVENUE), column(ORDERS)), segments={"x": {}, "y": {}}, **PER_ORDER)
    assert [each.lift for each in report.arms["a"].segments.values()] == pytest.approx(
        [30 - 55 / 3, 36 - 85 / 3]
    )


def test_a_slope_is_fitted_on_earlier_epochs_once_they_hold_100_users():
    def epoch(slope, users):
        return [[(slope * prior, 0, prior) for prior in range(users // 2)]] * 2

    assert slopes(cells_of(data(ONE_EPOCH, PRIOR))) == pytest.approx([1.252747], abs=1e-6)
    cells = cells_of(data([epoch(2, 60), epoch(2, 40), epoch(9, 500)], PRIOR))
    assert slopes(cells) == pytest.approx([0, 0, 2])


def test_a_covariate_that_is_missing_for_everyone_changes_nothing():
    counts = data([[[(y, 0, 0) for y in range(shift, 50)] for shift in (0, 9)]], PRIOR)
    adjusted, plain = (
        analyze(counts, **ADJUSTED).arms["a"],
        analyze(counts, metric={"family": "gaussian"}).arms["a"],
    )
    assert (adjusted.lift, *adjusted.relative_interval) == pytest.approx(
        (plain.lift, *plain.relative_interval)
    )
    assert (adjusted.variance_reduction, plain.variance_reduction) == (0, None)


def test_a_relative_lift_has_the_variance_of_its_own_users():
    rng, size, ratio = np.random.default_rng(0), 400, 0.5
    prior = rng.normal(10, 3, (2, size))
    spend = prior + rng.normal(0, 1, (2, size))
    cells = cells_of(counts_of([spend[:, None].tolist()], [prior[:, None].tolist()]))
    metric = Metric(name="m", family="gaussian", covariate="prior")
    (lift,) = compare_arms(metric, cells, slice(1, 2), slice(1), lambda _: np.ones((1, 1))).lifts
    adjusted = spend - slopes(cells) * prior
    expected = (statistics.variance(adjusted[1]) + statistics.variance(adjusted[0] + ratio * spend[0])) / size
    assert lift.variance_against(ratio) == pytest.approx(expected, rel=2e-3)
    assert (lift.baseline, lift.variance_reduction) == (
        pytest.approx(spend[0].mean()),
        pytest.approx(0.9, abs=0.03),
    )


@pytest.mark.parametrize("keys", [{"method": "glr"}, {}, {"margin": 0.5, "power": 0.8, "min_users": 0}])
def test_adding_a_constant_to_every_outcome_changes_nothing(keys):
    outcomes = np.random.default_rng(0).normal([[[0]], [[0.3]]], 1, (2, 2, 1, 300))
    near, far = (
        analyze(counts_of((outcomes + shift).tolist()), metric={"family": "gaussian"}, **keys).arms["a"]
        for shift in (0, 1e9)
    )
    assert (far.lift, far.standard_error, *far.interval) == pytest.approx(
        (near.lift, near.standard_error, *near.interval), rel=1e-4
    )
    assert (far.verdict, far.delta_hat) == (near.verdict, pytest.approx(near.delta_hat, rel=1e-3))


@pytest.mark.parametrize(
    ("column", "family", "keys"),
    [
        *(
            (column, family, keys)
            for column, family in (("visit", "bernoulli"), ("conversion", "bernoulli"), ("spend", "gaussian"))
            for keys in ({}, {"covariate": "history"})
        ),
        ("spend", "gaussian", {"per": "visit"}),
    ],
)
@pytest.mark.parametrize("arm", ["Mens E-Mail", "Womens E-Mail"])
def test_hillstroms_lifts_and_errors_are_tea_tastings(shared, column, family, keys, arm):
    """Given the same two arms, since tea-tasting fits θ on the pair and trackstop on all arms.

    Its Welch error is the `separate` one. The report takes the larger of that and the pooled error.
    """
    names = ["No E-Mail", arm]
    table = pd.read_csv(shared / "data" / "hillstrom.csv").query("segment in @names")
    theirs = tea_tasting.RatioOfMeans(column, denom=keys.get("per"), numer_covariate=keys.get("covariate"))
    result = theirs.analyze(table, *names, variant="segment")

    metric, cells = (
        Metric(name=column, family=family, **keys),
        sums_by_arm(table, names, column, *keys.values()),
    )
    ours = compare_arms(metric, cells, slice(1, 2), slice(1), lambda _: np.ones((1, 1)))
    (lift,), error = ours.lifts, result.effect_size / result.statistic
    separate = ours.sums.separate.item() ** 0.5 / ours.sums.weight.item()
    assert (lift.value, separate) == pytest.approx((result.effect_size, error), rel=1e-9)
    assert separate <= lift.standard_error * (1 + 1e-12) < 1.01 * error


def sums_by_arm(table, names, column, paired=None):
    def each(figure):
        return np.array([[[float(figure(table[table.segment == name]))]] for name in names])

    def products(first, second):
        return each(lambda rows: rows[first].cov(rows[second]) * (len(rows) - 1))

    return Sums(
        users=each(len),
        total=each(lambda rows: rows[column].sum()),
        scatter=products(column, column),
        nonzero=each(lambda rows: np.count_nonzero(rows[column])),
        paired=paired
        and PairedSums(
            total=each(lambda rows: rows[paired].sum()),
            scatter=products(paired, paired),
            cross=products(paired, column),
        ),
    )
