"""A conversion's properties, in each format."""

import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from tests.events.records import CONVERSION, NOW, Record, decoder_for, written
from trackstop.events.mapping import preset
from trackstop.events.reading import read_properties

PLAN = {"plan": "pro", "seats": 3, "cart": {"total": 1.5}}
PARAMETERS = [
    {"key": "plan", "value": {"string_value": "pro", "int_value": None}},
    {"key": "seats", "value": {"string_value": None, "int_value": "3"}},
    {"key": "cart", "value": {"total": 1.5}},
]
CLOUD_EVENT = {"type": "shop.conversion", "data": {"user": "u", "metric": "buy", "properties": PLAN}}
FORMATS = [
    ("native", CONVERSION | {"properties": PLAN}),
    ("segment", {"event": "buy", "userId": "u", "properties": PLAN}),
    ("rudderstack", {"event": "buy", "userId": "u", "properties": json.dumps(PLAN)}),
    ("growthbook", {"event_name": "buy", "user_id": "u", "properties_json": PLAN}),
    ("posthog", {"data": json.dumps({"event": "buy", "distinct_id": "u", "properties": PLAN})}),
    ("amplitude", {"event_type": "buy", "user_id": "u", "event_properties": PLAN}),
    ("ga4", {"event_name": "buy", "user_id": "u", "event_params": PARAMETERS}),
    ("cloudevents", CLOUD_EVENT),
]


def properties_of(record, layout=None):
    return decoder_for(layout).with_properties.read(Record(record), NOW).properties


@pytest.mark.parametrize(
    "odd_time", [{}, {"ts": " 2026-12-01", "timestamp": " 2026-12-01", "time": " 2026-12-01"}]
)
@pytest.mark.parametrize(("name", "record"), FORMATS)
def test_each_preset_gives_its_vendors_properties_only_when_asked(name, record, odd_time):
    """An odd time sends the record down the slow path."""
    assert repr(sorted(properties_of(record | odd_time, {"preset": name}).items())) == repr(
        sorted(PLAN.items())
    )
    assert decoder_for({"preset": name}).read(Record(record | odd_time), NOW).properties is None


def test_a_mapping_merges_its_places_and_the_first_wins():
    record = CONVERSION | {"extra": {"plan": "pro"}, "plan": "free", "group": 7}
    found = properties_of(record, {"fields": {"properties": ["extra", "."]}})
    assert (found["plan"], found["group"]) == ("pro", 7)


@pytest.mark.parametrize("text", ["null", "3", '"text"', '"{broken"', "[1, {}]", "{}"])
def test_what_is_no_table_gives_no_properties_and_no_rejection(text):
    assert properties_of(written(CONVERSION, "properties", text)) is None


def test_what_json_cannot_carry_becomes_text():
    odd = written(
        CONVERSION, "properties", '{"a": NaN, "b": 1e999999, "c": "\\ud800", "d": 12345678901234567890123}'
    )
    assert properties_of(odd) == {"a": "nan", "b": "inf", "c": "\\ud800", "d": 12345678901234567890123}
    typed = {"at": datetime(2026, 1, 2, tzinfo=UTC), "price": Decimal("19.90"), "code": b"x"}
    assert read_properties(preset("native"), {"properties": typed}) == {
        "at": "2026-01-02T00:00:00Z",
        "price": 19.9,
        "code": "x",
    }
