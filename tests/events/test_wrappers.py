"""Batches and envelopes."""

import json

import pytest

from tests.events.records import (
    CONVERSION,
    EXPOSURE,
    NOW,
    RECORD_TIME,
    TEN,
    Record,
    decode,
    decoder_for,
    rejection,
)
from trackstop.events.decoding import JsonReader, native_log
from trackstop.events.mapping import preset
from trackstop.model.events import Conversion, Exposure, Identify, Rejected

PAID = Conversion("u1", RECORD_TIME, "paid")
TRACK = {"type": "track", "event": "paid", "userId": "u1"}


def outcomes(record, layout=None):
    data = record if isinstance(record, bytes) else json.dumps(record).encode()
    pairs = decoder_for(layout).outcomes(Record(data), NOW)
    return [outcome.reason if isinstance(outcome, Rejected) else outcome for _, outcome in pairs]


@pytest.mark.parametrize(
    ("name", "event", "key"),
    [
        ("segment", TRACK, "batch"),
        ("rudderstack", TRACK, "batch"),
        ("posthog", {"event": "paid", "properties": {"distinct_id": "u1"}}, "batch"),
        ("amplitude", {"event_type": "paid", "user_id": "u1"}, "events"),
        ("growthbook", {"event_name": "paid", "user_id": "u1", "properties_json": {}}, None),
        ("cloudevents", {"type": "a.conversion", "data": {"user": "u1", "metric": "paid"}}, None),
        ("native", {"type": "conversion", "user": "u1", "metric": "paid"}, None),
    ],
)
def test_each_vendors_batch_is_read_event_by_event(name, event, key):
    events = [event, 7, event]
    record = {"api_key": "secret", key: events} if key else events
    assert outcomes(record, {"preset": name}) == [PAID, "malformed", PAID]


@pytest.mark.parametrize(
    ("bad", "outcome"),
    [
        (b'{"event": "paid", "userId": "u1", "timestamp": "soon"}', "bad_time"),
        (b'{"event": "paid", "userId": "\\ud83d"}', "malformed"),
        (b'{"event": "paid", "userId": "\xff"}', "malformed"),
        (b'{"event": "paid", "userId": "u1", "properties": {"title": "\\ud83d", "x": NaN}}', PAID),
        (b'{"batch": [{"event": "paid", "userId": "u1"}]}', "malformed"),
        (b"null", "malformed"),
    ],
)
def test_one_bad_event_loses_no_other(bad, outcome):
    good = json.dumps(TRACK).encode()
    record = b'{"batch": [%b, %b, %b]}' % (good, bad, good)
    assert outcomes(record, {"preset": "segment"}) == [PAID, outcome, PAID]
    assert len(JsonReader(preset("segment")).outcomes(record, NOW)) == 3


def test_a_long_number_keeps_its_digits_in_a_batch_that_is_not_strict_json():
    record = b'{"batch": [{"event": "paid", "userId": 123456789012345678901234567890, "x": NaN}]}'
    assert outcomes(record, {"preset": "segment"})[0].user == "123456789012345678901234567890"


def test_a_part_of_a_batch_is_a_record_that_holds_its_event_alone():
    parts = decode({"writeKey": "secret", "batch": [TRACK, {"type": "page"}]}, {"preset": "segment"})
    assert [json.loads(part.value()) for part in parts] == [TRACK, {"type": "page"}]
    assert {part.topic() for part in parts} == {"events"}


def test_an_empty_batch_is_passed_over():
    assert decode({"batch": []}, {"preset": "segment"}) is None


def test_a_batchs_context_holds_for_events_that_lack_their_own():
    viewed = {
        "event": "Experiment Viewed",
        "userId": "u",
        "properties": {"experimentId": "e", "variationId": "a"},
    }
    record = {"batch": [viewed, viewed | {"context": {"locale": "fr"}}], "context": {"locale": "de"}}
    events = outcomes(record, {"preset": "segment", "fields": {"segment": "context.locale"}})
    assert [event.segment for event in events] == ["de", "fr"]


@pytest.mark.parametrize("wrap", [json.dumps, dict])
def test_posthogs_envelope_fills_in_what_its_event_lacks(wrap):
    inner = {"event": "paid", "uuid": None, "properties": {"revenue": 5, "$device_id": "d1"}}
    record = {"uuid": "m1", "distinct_id": "u1", "now": "2026-12-01T10:00:00Z", "data": wrap(inner)}
    assert decode(record, {"preset": "posthog"}) == Conversion("u1", TEN, "paid", None, 5, "m1", "d1")


def test_a_damaged_envelope_is_rejected():
    assert (
        rejection({"distinct_id": "u1", "data": '{"event": "pa'}, {"preset": "posthog"}).reason == "malformed"
    )


def test_a_native_log_needs_no_types_but_for_links():
    untyped = [{**event, "type": None} for event in (EXPOSURE, CONVERSION)]
    line = json.dumps([*untyped, {"type": "identify", "user": 1, "anonymous_id": 2}]).encode()
    assert list(map(type, JsonReader(native_log()).outcomes(line, NOW))) == [Exposure, Conversion, Identify]
