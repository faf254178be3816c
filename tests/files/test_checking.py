"""What `check` says of a stream as a whole."""

import random
import tempfile

import pytest
from msgspec.structs import replace

from tests.files.count.test_logs import random_log
from tests.files.reading import NOW, experiment_with, json_lines
from trackstop.files import checking
from trackstop.files.analysis import analyze
from trackstop.files.checking import check, outcomes
from trackstop.files.read.data import open_data
from trackstop.files.read.options import read_options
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
    monkeypatch.setattr(checking, "MOST_EVENTS", 2)
    assert warnings([SEEN] * 3).keys() == {"sample"}


def test_overridden_users_and_unusable_values_do_not_count():
    experiment = replace(SUM, overrides=(("qa", "b"),))
    tester = [replace(SEEN, user="qa", arm=arm) for arm in ("a", "b", "preview")]
    tester += [replace(BOUGHT, user="qa", id=order) for order in "12"]
    unusable = [replace(BOUGHT, id=order, value=0, value_problem="not a number") for order in "34"]
    result = checked([SEEN, BOUGHT, *tester, *unusable], experiment)
    assert result.conversions == Conversions(counted=1)
    assert (result.warnings, result.rejected) == ([], {"bad_value": 2})


def test_the_join_is_tried_for_every_event_of_the_experiment():
    experiment = replace(RATE, metrics=(Metric(name="refund", label="refunds", per=""),))
    found = warnings([SEEN, BOUGHT, replace(BOUGHT, user="U", metric="refund")], experiment)
    assert found["unmatched_conversions"].startswith("For 'refunds' in 'e': 1 of")


def test_two_arms_are_found_without_an_experiment_or_conversions():
    events = [SEEN, replace(SEEN, arm=" A", ts=AT + 1), *(replace(SEEN, user="v", arm=arm) for arm in "ab")]
    assert warnings(events)["two_arms"].startswith("1 of the users of 'e'")


def test_a_sample_that_cannot_be_counted_says_why(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert "TMPDIR" in warnings([SEEN, BOUGHT], RATE)["data_file"]


@pytest.mark.parametrize("family", ["bernoulli", "gaussian"])
def test_check_counts_random_events_as_analyze_does(tmp_path, family):
    rng = random.Random(family)
    experiment = experiment_with(
        family,
        segments="xy",
        metrics={"clicks": {"name": "click", "family": "gaussian"}},
        overrides={f"{kind}{number}": "a" for kind in "ua" for number in rng.sample(range(200), 15)},
    )
    events = random_log(rng, 200)
    oddities = [{"value": "much"}, {"arm": "c"}, {"user": "null"}, {"currency": "EUR"}, {"currency": "USD"}]
    events += [event | rng.choice(oddities) for event in rng.sample(events, 300)]
    path = tmp_path / "log.jsonl"
    path.write_bytes(json_lines(rng.sample(events, len(events))))

    analysis = analyze(experiment, path, now=NOW)
    with open_data(path, read_options({}, experiment)) as data:
        result = check(outcomes(data, NOW), experiment=experiment, samples=0, now=NOW)
    found = {each.kind: each.message for each in result.warnings}
    reported = {each.kind: each.message for each in analysis.report.warnings}
    assert result.conversions == analysis.counts.conversions
    assert found["two_arms"].startswith(f"{analysis.counts.users_in_two_arms} of the users")
    assert found["placeholder_ids"] == reported["placeholder_ids"]
    assert found.get("mixed_currencies") == reported.get("mixed_currencies")
    assert result.rejected["bad_value"] == analysis.counts.rejected["bad_value"]
