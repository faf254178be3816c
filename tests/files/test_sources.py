"""`where`, `sum` and `unit` in files. test_three_ways.py has the rules of counting."""

import json

import pytest

from tests.events.records import TEN
from tests.files.reading import NOW, conversion, experiment_with, exposure, json_lines
from trackstop.files.checking import Matches, check, outcomes
from trackstop.files.read.data import open_data
from trackstop.files.read.options import read_options
from trackstop.files.send import Topics, log_records, table_records
from trackstop.model.units import DAY
from trackstop_allocator.errors import InvalidInputError

SHEET = (
    "type;experiment;user;arm;metric;ts;properties.zip;properties.cart.net;properties.gift;properties.account\n"
    "exposure;e;7;a;;2026-12-01T10:00:00Z;;;;\n"
    "conversion;;7;;buy;2026-12-01T10:00:01Z;10115;{one};TRUE;7.0\n"
    "conversion;;7;;buy;2026-12-01T10:00:02Z;01067;{two};FALSE;007\n"
)
TABLE = "user,arm,value,ts\nu,a,1,2026-12-01T10:00:00Z\n"


def sent(tmp_path, text, experiment=None):
    (tmp_path / "data.csv").write_text(text)
    with open_data(tmp_path / "data.csv", read_options({}, experiment)) as data:
        topics = Topics(exposures="e", conversions="c")
        records = (
            table_records(data, topics, "e", known=experiment, family="bernoulli", now=NOW)
            if experiment
            else log_records(data, topics)
        )
        return [json.loads(record.value) for record in records]


@pytest.mark.parametrize("numbers", [{"one": "2.5", "two": "10.25"}, {"one": "2,5", "two": "10,25"}])
@pytest.mark.parametrize(
    ("metric", "settings", "total"),
    [
        ({"where": {"zip": "10115"}}, {}, 1),
        ({"where": {"zip": {"$in": [10115, 1067]}}}, {}, 2),
        ({"where": {"gift": True}}, {}, 1),
        ({"where": {"cart.net": {"$gt": 3}}}, {}, 1),
        ({"family": "gaussian", "sum": "cart.net"}, {}, 12.75),
        ({}, {"unit": "account"}, 1),
    ],
)
def test_a_cell_is_read_as_the_type_that_the_metric_wants(analyze, numbers, metric, settings, total):
    result = analyze(SHEET.format(**numbers), experiment_with("poisson", metric=metric, **settings))
    assert result.arms["a"] == (1, total)


def test_a_sent_cell_has_the_type_that_it_looks_like(tmp_path):
    assert [each.get("properties") for each in sent(tmp_path, SHEET.format(one="2.5", two=""))] == [
        None,
        {"zip": 10115, "cart": {"net": 2.5}, "gift": True, "account": 7},
        {"zip": "01067", "gift": False, "account": "007"},
    ]


def test_a_table_is_taken_as_it_stands_and_says_so(analyze):
    result = analyze(TABLE, experiment_with(metric={"where": {"plan": "pro"}}))
    assert result.arms["a"] == (1, 1)
    assert "its outcomes are taken as they stand" in result.said


@pytest.mark.parametrize("settings", [{"unit": "org.id"}, {"metric": {"opens": "6d", "window": "7d"}}])
def test_a_sent_table_counts_as_it_stood(analyze, tmp_path, settings):
    experiment = experiment_with(**settings)
    assert analyze(sent(tmp_path, TABLE, experiment), experiment).arms["a"] == (1, 1)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"metric": {"where": {"plan": "pro"}}}, "has `where` or `sum`"),
        ({"metric": {"opens": "20d", "window": "30d"}}, "at least that long ago"),
        ({"metrics": {"value": {"name": "buy", "opens": "1m"}}}, "`opens` at another time"),
    ],
)
def test_a_table_that_no_events_stand_for_is_not_sent(tmp_path, settings, cause):
    with pytest.raises(InvalidInputError, match=cause):
        sent(tmp_path, TABLE, experiment_with(**settings))


def test_a_filter_that_matches_nothing_is_silent(analyze):
    log = [exposure("u"), exposure("v", "b"), conversion("u", properties={"plan": "free"})]
    result = analyze(log, experiment_with(metric={"where": {"plan": "pro"}}))
    assert "No 'buy' event that matches the filter has come" in result.warnings["silent_metric"]
    assert "skipped conversions that match no filter" in result.said


def test_check_counts_matches_and_names_a_property_that_no_event_has(tmp_path):
    metrics = {
        "typo": {"name": "buy", "where": {"plna": "pro"}},
        "profit": {"name": "buy", "family": "gaussian", "sum": "profit"},
    }
    experiment = experiment_with(metric={"where": {"plan": "pro", "value": {"$lt": 9}}}, metrics=metrics)
    bought = [
        conversion("u", TEN + 1, properties={"plan": "pro", "profit": 1}),
        conversion("u", TEN + 2, properties={"plan": "free", "profit": "much"}),
    ]
    (tmp_path / "log").write_bytes(json_lines([exposure("u"), *bought]))
    with open_data(tmp_path / "log", read_options({}, experiment)) as data:
        result = check(outcomes(data, NOW), experiment=experiment, samples=0, now=TEN + DAY)
    matched = {"buy": 1, "typo": 0, "profit": 2}
    assert result.matches == {title: Matches(events=2, matched=count) for title, count in matched.items()}
    assert (result.rejected, result.conversions.counted) == ({"bad_value": 1}, 1)
    assert [(warning.kind, warning.message) for warning in result.warnings] == [
        ("no_property", "No 'buy' event had the property 'plna'. They had 'plan', 'profit'."),
        ("no_match", """No 'buy' event matched the filter {"plna":"pro"}."""),
    ]
