"""What `check` says of a stream as a whole."""

import pytest
from msgspec.structs import replace

from trackstop.files import trial_join
from trackstop.files.checking import check
from trackstop.model.events import Conversion, Exposure, Identify, Rejected
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.report import Conversions
from trackstop.model.units import DAY, HOUR, MINUTE

AT = 20_600 * DAY + 9 * HOUR + 1
RATE = Experiment(name="e", arms=("a", "b"), metric=Metric(name="buy"))
SUM = replace(RATE, metric=Metric(name="buy", family="gaussian"))
SEEN = Exposure("e", "u", "a", AT)
BOUGHT = Conversion("u", AT + MINUTE, "buy", value=5)


def checked(events, experiment=None, **options):
    return check([("", event) for event in events], experiment=experiment, samples=1, now=AT + DAY, **options)


def warnings(events, experiment=None, **options):
    return {each.kind: each.message for each in checked(events, experiment, **options).warnings}


@pytest.mark.parametrize("experiment", [None, RATE, SUM])
def test_a_healthy_stream_has_no_warning(experiment):
    strangers = [replace(BOUGHT, user=f"s{number}") for number in range(100)]
    assert warnings([SEEN, SEEN, BOUGHT, *strangers], experiment) == {}


def test_every_conversion_of_the_goal_is_accounted_for():
    events = [
        replace(SEEN, user="d"),
        Identify("u", "d", AT + 1),
        Identify("second", "d", AT + 2),
        *(BOUGHT, BOUGHT, replace(BOUGHT, metric=None, experiment="e", ts=AT + HOUR)),
        *(replace(BOUGHT, ts=AT - 1), replace(BOUGHT, ts=AT + HOUR + 1), replace(BOUGHT, user="second")),
        *(replace(BOUGHT, metric="other"), replace(BOUGHT, experiment="other", value=1)),
    ]
    result = checked(events, RATE)
    assert result.conversions == Conversions(counted=2, before_exposure=1, after_window=1, no_exposure=1)
    assert result.outcomes["identify"] == 2
    assert [each.kind for each in result.warnings] == ["shared_devices"]


@pytest.mark.parametrize(
    ("exposed", "converted"),
    [("AB-1", "ab1"), ("42", "42.0"), ("0042", "42"), ("u", " u"), ("zo\u00eb", "zoe\u0308")],
)
def test_one_id_in_two_spellings_is_shown(exposed, converted):
    found = warnings([replace(SEEN, user=exposed)], related=[replace(BOUGHT, user=converted)])
    assert f"{converted!r} for {exposed!r}" in found["unmatched_conversions"]


def test_a_wrong_zone_is_noticed_without_an_experiment_file():
    events = [
        replace(event, user=str(number))
        for number in range(30)
        for event in (SEEN, replace(BOUGHT, ts=BOUGHT.ts - 5 * HOUR))
    ]
    assert "5 hours too early" in warnings(events)["unmatched_conversions"]


def test_values_matter_only_where_they_may_be_summed():
    values = [replace(BOUGHT, currency="USD"), replace(BOUGHT, currency="JPY", value=900)]
    events = [SEEN, *values, replace(BOUGHT, value=0, value_problem="value must be a number")]
    assert warnings(events).keys() == {"mixed_currencies", "unusable_values"}
    assert (warnings(events, RATE), checked(events, RATE).rejected) == ({}, {})
    assert "(JPY, USD)" in warnings(events, SUM)["mixed_currencies"]
    assert checked(events, SUM).rejected == {"bad_value": 1}


def test_placeholders_and_ties_are_counted():
    events = [SEEN, replace(SEEN, arm="b", had_placeholder=True), Rejected("placeholder_id", "", "e"), BOUGHT]
    found = warnings(events, RATE)
    assert found["placeholder_ids"].startswith("In 2 of the events")
    assert "For 1 of them two arms have the same time" in found["two_arms"]


def test_what_the_experiment_needs_and_never_gets_is_named():
    experiment = replace(
        RATE, metric=Metric(name="buy", covariate="spend"), metrics=(Metric(name="refund", label="r"),)
    )
    found = warnings([SEEN, BOUGHT], experiment)
    assert "'refund'" in found["no_conversions"]
    assert "'spend'" in found["no_covariate"]
    assert warnings([replace(SEEN, experiment="f"), BOUGHT], RATE).keys() == {"no_exposures"}


@pytest.mark.parametrize("name", ["BUY", " buy ", "buy.", "\uff42\uff55\uff59"])
def test_a_name_that_only_just_misses_is_shown(name):
    found = warnings([SEEN, BOUGHT, replace(BOUGHT, metric=name), replace(BOUGHT, metric="buyer")], RATE)
    assert found["similar_name"].startswith(f"1 of the events name {name!r}, and do not count for 'buy'")


def test_a_long_stream_is_sampled_and_says_so(monkeypatch):
    monkeypatch.setattr(trial_join, "MOST_EVENTS", 2)
    assert warnings([SEEN] * 3).keys() == {"sample"}
