"""`plan` under `power`, against closed forms and against the planner's own runs."""

import math

import pytest

from tests.planner.builders import experiment
from trackstop.inference import comparison
from trackstop.model.units import DAY
from trackstop.simulation import api
from trackstop.simulation.forecast import limits

NORMAL = {"means": [10, 10], "variances": 4}
RATES = {"means": [0.1, 0.1]}
ERRORS = {"errors": {"goal": "decrease", "tolerance": "10%"}}
# Lorden's lines meet at this information for α = 0.05 and β = 0.2, where one look needs the second.
MEET, FIXED = 12.364, 6.183


def powered(arms=2, metric=None, **keys):
    names = ["control", *(f"arm {number}" for number in range(1, arms))]
    return experiment(names, metric, **{"margin": "10%", "power": 0.8, **keys})


def normal(arms=2, metric=None, **keys):
    return powered(arms, {"family": "gaussian", **(metric or {})}, **{"margin": 0.05, **keys})


def test_the_most_users_and_the_fixed_tests_follow_the_information_that_each_needs():
    found, users_per_information = api.plan(normal(), NORMAL), 4 * 4 / 0.05**2
    assert found.max_users == pytest.approx(MEET * users_per_information, rel=0.005)
    assert found.fixed_test_users == pytest.approx(FIXED * users_per_information, rel=0.001)
    assert found.expected_users == pytest.approx(0.51 * found.fixed_test_users, rel=0.04)


def test_without_power_there_is_no_most_and_no_fixed_test():
    found = api.plan(normal(power=None), NORMAL)
    assert (found.max_users, found.fixed_test_users) == (None, None)


def test_a_covariate_saves_its_squared_correlation_and_a_ratio_counts_units():
    plain = api.plan(normal(), NORMAL).max_users
    adjusted = api.plan(normal(metric={"covariate": "prior"}), NORMAL | {"correlation": 0.6})
    ratio = normal(metric={"per": "orders"}, metrics={"orders": {"family": "poisson"}})
    rare_orders = api.plan(ratio, NORMAL | {"metrics": {"orders": {"means": [0.25, 0.25]}}})
    assert (adjusted.max_users, rare_orders.max_users) == pytest.approx((0.64 * plain, 4 * plain), rel=0.001)


def test_a_loose_cap_and_min_users_lengthen_the_test():
    tight, loose = (api.plan(normal(metric={"cap": cap}), NORMAL).expected_users for cap in (20, 2_000))
    assert loose > 2 * tight
    assert min(api.plan(normal(min_users=10**6), NORMAL).arm_users) == pytest.approx(10**6, rel=0.011)


@pytest.mark.parametrize(("rate", "slowest"), [(0.005, "errors"), (0.6, "m")])
def test_it_names_the_metric_that_sets_the_duration(rate, slowest):
    means = {"means": [0.1, 0.11], "metrics": {"errors": {"means": [rate, rate]}}}
    found = api.plan(powered(metric={"name": "m"}, guardrails=ERRORS), means)
    most = {each.metric: each.max_users for each in found.metrics}
    assert (found.slowest_metric, found.max_users) == (slowest, most[slowest])


def test_a_guardrails_longer_window_can_set_the_days():
    spec = powered(guardrails={"errors": ERRORS["errors"] | {"window": "30d"}}, lateness="0")
    found = api.plan(
        spec, {"means": [0.1, 0.2], "metrics": {"errors": {"means": [0.6, 0.6]}}}, daily_users=1e4
    )
    assert (found.slowest_metric, math.floor(found.days)) == ("errors", 30)


def test_a_tolerance_in_units_ends_even_if_there_are_no_events():
    spec = powered(guardrails={"errors": {"goal": "decrease", "tolerance": 0.001, "may_be_empty": True}})
    means = {"means": [0.1, 0.13], "metrics": {"errors": {"means": [0, 0]}}}
    simulated = api.simulate(spec, means, runs=2, workers=1)
    assert simulated.ship_rate == (0, 1)
    assert api.plan(spec, means).expected_users == pytest.approx(simulated.mean_users, rel=0.3)


def test_a_cycle_holds_the_verdict_for_all_its_users():
    found = api.plan(powered(cycle="7d"), RATES, daily_users=240_000)
    assert found.expected_users == found.max_users == 10_000 * (7 * 24 + 1)


def test_traffic_and_a_layer_stretch_the_days():
    part = powered(traffic="20%", layer={"name": "page", "range": [0.5, 1]})
    assert (
        api.plan(part, RATES, daily_users=10_000).days == api.plan(powered(), RATES, daily_users=1_000).days
    )


@pytest.mark.parametrize(("margin", "relative"), [("1%", True), (0.5, False)])
def test_the_smallest_margin_just_fits(margin, relative):
    def days_at(size):
        spec = powered(3, margin=f"{100 * size}%" if relative else size)
        return api.plan(spec, {"means": [0.1] * 3}, daily_users=5_000).max_days

    found = api.plan(powered(3, margin=margin), {"means": [0.1] * 3}, daily_users=5_000, days=14)
    assert found.smallest_margin_is_relative == relative
    assert days_at(found.smallest_margin) <= 14 < days_at(0.98 * found.smallest_margin)


@pytest.mark.parametrize(
    ("keys", "means", "days", "note"),
    [
        ({"cycle": "7d"}, {}, 7, "No margin fits in 7 days: the window and any `cycle`"),
        (
            {"guardrails": ERRORS},
            {"metrics": {"errors": {"means": [1e-3] * 2}}},
            7,
            "the guardrail 'errors' can take",
        ),
        ({"guardrails": ERRORS}, {"metrics": {"errors": {"means": [0, 0]}}}, None, "in percent is never met"),
        ({"guardrails": ERRORS}, {}, None, "The guardrail 'errors' is left out"),
        ({"metric": {"covariate": "prior"}}, {}, None, "is taken to save nothing"),
        ({"max_users": 20_000}, {}, None, "max_users cuts the test short: it allows 20,000 users"),
        ({"deadline": "1970-01-11T00:00:00Z"}, {}, None, "cuts the test short: it allows 9,951 users"),
    ],
)
def test_a_note_says_what_stands_in_the_way(keys, means, days, note):
    found = api.plan(powered(**keys), RATES | means, daily_users=1_000, days=days, now=0)
    assert (note in " ".join(found.notes), found.smallest_margin) == (True, None)


def test_limits_that_leave_room_get_no_note():
    spec = powered(max_users=10**5, deadline="1970-06-01T00:00:00Z")
    assert api.plan(spec, RATES, daily_users=1_000, now=0).notes == ()


def test_with_no_means_the_warning_gives_the_rate_at_which_max_users_is_just_enough():
    (warning,) = limits.without_means(powered(margin="2%", max_users=10**6), now=0)
    rate = float(warning.split("below about ")[1].split(". ")[0])
    assert api.plan(powered(margin="2%"), {"means": [rate] * 2}).max_users == pytest.approx(10**6, rel=0.03)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"margin": 0.01, "max_users": 10**5}, "rate lies between about 0.28"),
        ({"margin": 0.01, "max_users": 130_000}, None),
        ({"max_users": 10**12}, None),
        ({"max_users": 100, "power": None}, None),
        ({"max_users": 1_000, "min_users": 600}, "too few users for any verdict"),
        ({"max_users": 10**4, "metric": {"family": "gaussian"}}, "above about 1.42 times its mean"),
        ({"deadline": "1970-01-11T00:00:00Z"}, "leaves 9.0 days"),
        ({"deadline": "1980-01-01T00:00:00Z"}, None),
    ],
)
def test_with_no_means_it_warns_only_where_a_limit_may_bind(keys, words):
    warnings = list(limits.without_means(powered(**keys), now=DAY))
    assert [words in warning for warning in warnings] == [True] * bool(words)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("means", [[0, 0], [1, 1], [0, 1], [1e-300, 1e-300], [1e-4, 0.9], [0.999, 0.5]])
@pytest.mark.parametrize(
    "keys", [{}, {"margin": 0.3}, {"split": [1, 1e-200]}, {"power": None, "find": "best"}]
)
def test_extreme_means_give_finite_figures_or_none(means, keys):
    found = api.plan(powered(**keys), {"means": means}, daily_users=100, days=10)
    figures = found.expected_users, found.days, found.max_users, found.fixed_test_users, found.smallest_margin
    assert all(figure is None or 0 < figure < 1e15 for figure in figures)
    assert found.expected_users or found.notes


SEGMENTS = {"segments": {"x": {"share": 0.8}, "y": {"share": 0.2}}}
BY_SEGMENT = {"means": [[0.02, 0.5], [0.022, 0.55], [0.02, 0.5]]}
AGREEMENT = {
    **{mode: (powered(3, mode=mode, **SEGMENTS), BY_SEGMENT) for mode in ("active", "oblivious")},
    "best": (powered(4, find="best"), {"means": [0.1, 0.12, 0.12, 0.11]}),
    "any, without power": (powered(3, find="any", power=None), {"means": [0.1, 0.1, 0.12]}),
    "a loose cap, about 0": (normal(metric={"cap": 500}, split=[3, 1]), {"means": [0, 0], "variances": 4}),
    "a guardrail": (
        powered(3, guardrails=ERRORS),
        {"means": [0.1, 0.12, 0.1], "metrics": {"errors": {"means": [0.02] * 3}}},
    ),
    "a covariate": (powered(metric={"covariate": "prior"}), RATES | {"correlation": 0.7}),
    "a ratio": (
        normal(metric={"per": "orders"}, metrics={"orders": {"family": "poisson"}}),
        NORMAL | {"metrics": {"orders": {"means": [0.25, 0.3]}}},
    ),
}


@pytest.mark.parametrize("case", AGREEMENT)
def test_the_forecast_is_near_the_planners_own_mean_and_bounds_its_longest_run(case, monkeypatch):
    # The bound is for a covariate that is trusted. In a few runs chance makes it suspect, and they go on.
    monkeypatch.setattr(comparison, "_SUSPECT", 1e9)
    found = api.plan(*AGREEMENT[case])
    summary, simulated = api.simulate_runs(*AGREEMENT[case], runs=25, workers=1)
    allowed = 0.05 * simulated.mean_users + 3 * simulated.users_standard_error
    assert found.expected_users == pytest.approx(simulated.mean_users, abs=allowed)
    assert max(run.users for run in summary.runs) <= 1.05 * (found.max_users or math.inf)


@pytest.mark.parametrize(
    ("spec", "means"),
    [
        (
            powered(guardrails={"errors": {"goal": "decrease", "tolerance": "5%"}}),
            {"means": [0.1, 0.11], "metrics": {"errors": {"means": [0.01, 0.02]}}},
        ),
        (powered(margin="2%"), {"means": [0.05, 0.04]}),
    ],
    ids=["a doubled guardrail", "a goal 20% down"],
)
def test_proof_of_harm_ends_a_forecast_as_it_ends_a_run(spec, means):
    simulated = api.simulate(spec, means, runs=60, workers=1)
    allowed = 3 * simulated.users_standard_error
    assert api.plan(spec, means).expected_users == pytest.approx(simulated.mean_users, abs=allowed)


def test_the_days_are_those_of_users_with_times():
    spec = powered(cycle="7d", traffic="50%", metric={"window": "2d"})
    found = api.plan(spec, RATES, daily_users=4_800)
    simulated = api.simulate(spec, RATES, daily_users=4_800, runs=10, workers=1)
    assert found.days == pytest.approx(simulated.mean_days, rel=0.15)
