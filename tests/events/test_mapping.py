import base64
import json

import pytest

from tests.events.records import EXPOSURE, RECORD_TIME, TEN, decode, rejection
from trackstop.config.documents import load_document
from trackstop.events.mapping import load_mapping, parse_mapping
from trackstop.model.events import Conversion, Exposure
from trackstop_allocator.errors import InvalidInputError

AT_TEN = "2026-12-01T10:00:00.000Z"
SEEN = Exposure("copy", "u1", "short", TEN, anonymous_id="a1")
TRACK = {"type": "track", "userId": "u1", "anonymousId": "a1", "messageId": "m1", "timestamp": AT_TEN}
VIEWED = TRACK | {"event": "Experiment Viewed"}
POSTHOG = {"distinct_id": "u1", "uuid": "m1", "timestamp": AT_TEN}
FLAG = {"$feature_flag": "copy", "$device_id": "a1"}
AMPLITUDE = {"user_id": "u1", "device_id": "a1"}
CLOUDEVENT = {
    "specversion": "1.0",
    "id": "m1",
    "source": "/shop",
    "type": "com.shop.exposure",
    "time": AT_TEN,
}
DATA = {"experiment": "copy", "user": "u1", "anonymous_id": "a1", "arm": "short"}


@pytest.mark.parametrize(
    ("preset", "record"),
    [
        ("segment", VIEWED | {"properties": {"experiment_id": "copy", "variation_id": "short"}}),
        (
            "segment",
            VIEWED
            | {
                "properties": {
                    "experiment_id": "91",
                    "experiment_name": "copy",
                    "variation_id": "2",
                    "variation_name": "short",
                }
            },
        ),
        (
            "rudderstack",
            VIEWED
            | {"timestamp": None, "originalTimestamp": AT_TEN, "channel": "web"}
            | {"properties": {"experiment_name": "copy", "variation_name": "short"}},
        ),
        ("growthbook", VIEWED | {"properties": {"experimentId": "copy", "variationId": "short"}}),
        (
            "growthbook",
            TRACK
            | {
                "event": "experiment_viewed",
                "properties": {"experiment_id": "copy", "variation_id": "short"},
            },
        ),
        (
            "posthog",
            POSTHOG
            | {"event": "$feature_flag_called", "properties": FLAG | {"$feature_flag_response": "short"}},
        ),
        (
            "posthog",
            POSTHOG
            | {"event": "$experiment_exposure"}
            | {
                "properties": json.dumps(
                    FLAG | {"$feature_flag_response": {"x": 1}, "$feature_flag_variant_key": "short"}
                )
            },
        ),
        (
            "amplitude",
            AMPLITUDE
            | {"event_type": "$exposure", "time": TEN // 1_000}
            | {"event_properties": {"flag_key": "copy", "variant": "short"}},
        ),
        (
            "amplitude",
            AMPLITUDE
            | {"event_type": "[Experiment] Exposure", "event_time": "2026-12-01 10:00:00.000000"}
            | {"event_properties": {"[Experiment] Flag Key": "copy", "[Experiment] Variant": "short"}},
        ),
        ("cloudevents", CLOUDEVENT | {"data": DATA}),
        ("cloudevents", CLOUDEVENT | {"data_base64": base64.b64encode(json.dumps(DATA).encode()).decode()}),
    ],
)
def test_a_preset_reads_its_vendors_exposure(preset, record):
    assert decode(record, {"preset": preset}) == SEEN


@pytest.mark.parametrize(
    ("preset", "record"),
    [
        ("segment", TRACK | {"event": "paid", "properties": {"revenue": 9.5, "total": 12}}),
        (
            "rudderstack",
            TRACK | {"event": "paid", "messageId": "m2", "properties": {"order_id": "m1", "total": "9.5"}},
        ),
        ("growthbook", TRACK | {"event": "paid", "properties": {"value": 9.5, "experimentId": "other"}}),
        ("posthog", POSTHOG | {"event": "paid", "properties": {"$device_id": "a1", "revenue": 9.5}}),
        (
            "amplitude",
            AMPLITUDE | {"event_type": "paid", "time": TEN // 1_000, "revenue": 9.5, "insert_id": "m1"},
        ),
        (
            "cloudevents",
            CLOUDEVENT
            | {"type": "com.shop.conversion.v2", "subject": "u1"}
            | {"data": {"metric": "paid", "anonymous_id": "a1", "value": 9.5}},
        ),
    ],
)
def test_a_preset_reads_its_vendors_conversion(preset, record):
    assert decode(record, {"preset": preset}) == Conversion("u1", TEN, "paid", None, 9.5, "m1", "a1")


@pytest.mark.parametrize(
    ("preset", "record"),
    [
        ("segment", TRACK | {"type": "group", "traits": {"plan": "pro"}}),
        ("segment", TRACK | {"type": "page", "name": "Home", "properties": None}),
        (
            "segment",
            TRACK | {"type": "page", "properties": {"experiment_id": "copy", "variation_id": "short"}},
        ),
        (
            "posthog",
            POSTHOG
            | {"event": "$feature_flag_called", "properties": FLAG | {"$feature_flag_response": None}},
        ),
        ("amplitude", AMPLITUDE | {"event_type": "$exposure", "event_properties": {"flag_key": "copy"}}),
        ("cloudevents", CLOUDEVENT | {"type": "com.shop.restocked", "data": 3}),
    ],
)
def test_a_preset_passes_over_what_is_no_event(preset, record):
    assert decode(record, {"preset": preset}) is None


@pytest.mark.parametrize(("response", "arm"), [(True, "on"), (False, "control")])
def test_a_boolean_variant_is_an_arm(response, arm):
    record = POSTHOG | {
        "event": "$feature_flag_called",
        "properties": FLAG | {"$feature_flag_response": response},
    }
    assert decode(record, {"preset": "posthog", "arms": {"true": "on", "false": "control"}}).arm == arm


@pytest.mark.parametrize(
    "value", [json.dumps(DATA).encode(), json.dumps(DATA | {"n": float("nan")}).encode()]
)
def test_a_binary_cloudevent_takes_its_attributes_from_headers(value):
    headers = [(f"ce_{name}", text.encode()) for name, text in CLOUDEVENT.items()] + [("trace", None)]
    assert decode(value, {"preset": "cloudevents"}, headers=headers) == SEEN


def test_a_binary_cloudevent_of_another_type_may_hold_anything():
    assert decode(b"\x89PNG", {"preset": "cloudevents"}, headers=[("ce_type", b"com.shop.photo")]) is None


def test_a_binary_cloudevents_data_cannot_stand_in_for_its_attributes():
    value = json.dumps(DATA).encode() + b', "time": 5'
    assert (
        rejection(value, {"preset": "cloudevents"}, headers=[("ce_type", b"exposure")]).reason == "malformed"
    )


@pytest.mark.parametrize(
    ("experiment", "given", "arm"),
    [("copy", 0, "control"), ("copy", "1", "short"), ("other", 1, "treatment"), ("copy", "long", "long")],
)
def test_an_experiments_own_arm_aliases_come_before_the_general_ones(experiment, given, arm):
    layout = {"arms": {"0": "control", "1": "treatment", "copy": {"1": "short"}}}
    assert decode(EXPOSURE | {"experiment": experiment, "arm": given}, layout).arm == arm


def test_an_empty_alias_means_outside_the_experiment():
    assert decode(EXPOSURE | {"arm": "holdout"}, {"arms": {"holdout": ""}}) is None


def test_a_mapping_file_describes_a_teams_own_format(tmp_path):
    path = tmp_path / "mapping.yaml"
    path.write_text(
        """
topics:
  events:
    exposures: ab.*
    conversions: [paid]
    fields:
      event: meta.name
      user: [who.id, who.cookie]
      experiment: tests.0.key
      arm: tests.0.bucket
      segment: device\\.class
      metric: meta.name
    experiments: {91: copy}
    arms: {no: control}
    segments: {phone: mobile}
    metrics: {paid: purchase}
"""
    )
    assert load_mapping(path).topics == ("events",)
    document = load_document(path)["topics"]["events"]
    seen = {"meta": {"name": "AB.shown"}, "who": {"cookie": "c"}, "tests": [{"key": 91, "bucket": "no"}]}
    assert decode(seen | {"device.class": "phone"}, document) == Exposure(
        "copy", "c", "control", RECORD_TIME, "mobile"
    )
    assert decode({"meta": {"name": "paid"}, "who": {"id": 5}}, document) == Conversion(
        "5", RECORD_TIME, "purchase"
    )
    assert decode({"meta": {"name": "refunded"}, "who": {"id": 5}}, document) is None


def test_defaults_turn_a_topic_of_orders_into_conversions():
    layout = {
        "defaults": {"event": "conversion", "metric": "purchase"},
        "fields": {"user": "customer", "event": []},
    }
    assert decode({"customer": 5, "type": "gift", "value": 3}, layout) == Conversion(
        "5", RECORD_TIME, "purchase", None, 3
    )


def test_a_rejection_names_the_field_as_the_team_does():
    refusal = rejection(VIEWED | {"properties": {"experiment_id": "copy"}}, {"preset": "segment"})
    assert str(refusal).startswith("properties.variation_name or properties.variation_id or ")
    assert refusal.experiment == "copy"


@pytest.mark.parametrize(
    ("topics", "message"),
    [
        ({}, "topics: is missing"),
        ({"a b": {}}, "cannot be the name of a Kafka topic"),
        ({"t": {"preset": "mixpanel"}}, "no preset 'mixpanel'"),
        ({"t": {"feilds": {}}}, "topics.t.feilds: unknown key; did you mean fields"),
        ({"web": {"events": {"preset": "segment"}}}, "needs quotes"),
        ({"t": {"fields": {"user": "a..b"}}}, "topics.t.fields.user"),
        ({"t": {"defaults": {"event": "sale"}}}, "topics.t.defaults.event"),
        ({"t": {"avro": True}}, "schema_registry.url"),
        ({"t": {"arms": {"0": []}}}, "topics.t.arms.0"),
    ],
)
def test_a_mistake_in_a_mapping_is_named(topics, message, monkeypatch):
    monkeypatch.delenv("TRACKSTOP_SCHEMA_REGISTRY_URL", raising=False)
    with pytest.raises(InvalidInputError, match=message):
        parse_mapping({"topics": topics})


def test_an_event_name_matches_however_it_is_spaced():
    record = VIEWED | {
        "event": " experiment\u00a0 viewed",
        "properties": {"experimentId": "copy", "variationId": "short"},
    }
    assert decode(record, {"preset": "segment"}) == SEEN


def test_a_pasted_name_matches_the_same_name_as_typed():
    pasted = "Cafe\u0301\u00a0Order"
    layout = {"preset": "segment", "conversions": [pasted], "metrics": {pasted: "purchase"}}
    assert decode({"event": "Caf\u00e9 Order", "userId": "u"}, layout).metric == "purchase"
