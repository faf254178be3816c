"""Experiment and mapping files that use every released key, and a record for each preset."""

_BASE = {"name": "trial", "arms": ["a", "b"], "metric": {"name": "purchase"}}
_SEGMENTS = {"segments": {"x": {"share": 0.6, "importance": 0.6}, "y": {"share": 0.4, "importance": 0.4}}}

_VALUES = {
    "mode": ["proportional", "active", "agnostic", "oblivious"],
    "method": ["epoch", "glr"],
    "threshold": ["stylised", "proven"],
    "tracking": ["direct", "cumulative"],
    "delta": [0.01],
    "margin": [0, 0.01, "2%"],
    "on_decision": ["hold", "ship_best", "control"],
    "lateness": ["250ms", "30s", "10m", "1h30m", "7d", "2w"],
    "cycle": ["7d"],
    "max_users": [10_000],
    "deadline": ["2100-03-01T00:00:00Z", "2100-03-01"],
    "default_segment": ["y"],
    "split": [[9, 1]],
    "external": [True, False],
}
_METRIC_VALUES = {
    "family": ["bernoulli", "poisson", "gaussian"],
    "window": ["2d"],
    "goal": ["increase", "decrease"],
    "cap": [500],
    "variances": [4, [[1, 2], [3, 4]]],
    "spread": [1.5],
}

EXPERIMENTS = {
    "required keys": _BASE,
    "segments": _BASE | _SEGMENTS,
    "bare segments": _BASE | {"segments": {"x": {}, "y": {}}},
    "an unknown key": _BASE | {"marjin": 0.01},
    **{f"{key} = {value}": _BASE | _SEGMENTS | {key: value} for key in _VALUES for value in _VALUES[key]},
    **{
        f"metric.{key} = {value}": _BASE
        | _SEGMENTS
        | {"metric": {"name": "purchase", "family": "gaussian", key: value}}
        for key in _METRIC_VALUES
        for value in _METRIC_VALUES[key]
    },
}

_TIME = "2025-06-01T10:00:00Z"
_SEEN = {"type": "exposure", "experiment": "trial", "user": "u1", "arm": "b", "ts": _TIME}
_BOUGHT = {"type": "conversion", "metric": "purchase", "user": "u1", "value": 19.9, "ts": 1748772060000}
_SEGMENT_CALL = {"type": "track", "userId": "u1", "anonymousId": "d1", "timestamp": _TIME, "messageId": "m1"}
_SEGMENT_ORDER = _SEGMENT_CALL | {"event": "Order Completed", "properties": {"revenue": 5, "order_id": "o7"}}
_SEGMENT_VIEW = _SEGMENT_CALL | {
    "event": "Experiment Viewed",
    "properties": {"experiment_name": "trial", "variation_name": "b", "segment": "x", "epoch": 3},
}
_POSTHOG = {"distinct_id": "u1", "timestamp": _TIME}
_AMPLITUDE = {"user_id": "u1", "device_id": "d1", "time": 1748772060000}
_CLOUD = {"specversion": "1.0", "id": "e1", "source": "shop", "subject": "u1", "time": _TIME}

MAPPINGS = {
    "native": (
        {"preset": "native"},
        [
            _SEEN | {"segment": "x", "epoch": 3, "anonymous_id": "d1"},
            _BOUGHT | {"id": "o7", "experiment": "trial"},
            _SEEN | {"ts": "soon"},
            _SEEN | {"arm": None},
            _BOUGHT | {"value": "much"},
        ],
    ),
    "fields, exposures and conversions": (
        {
            "exposures": ["Saw *"],
            "conversions": "Paid",
            "fields": {
                "event": "what",
                "user": ["who.login", "who.id"],
                "anonymous_id": "who.device",
                "ts": "when",
                "experiment": "tests.0.key",
                "arm": "tests.0.variant",
                "segment": "device\\.type",
                "epoch": "round",
                "metric": "kind",
                "value": "total",
                "id": "order",
                "conversion_experiment": "test",
            },
        },
        [
            {"who": {"id": 42, "device": "d1"}, "when": _TIME, **rest}
            for rest in (
                {
                    "what": "saw it",
                    "tests": [{"key": "trial", "variant": "b"}],
                    "device.type": "x",
                    "round": 2,
                },
                {"what": "Paid", "kind": "purchase", "total": 5, "order": "o7", "test": "trial"},
                {"what": "Left"},
            )
        ],
    ),
    "defaults": (
        {"defaults": {"event": "exposure", "experiment": "trial", "metric": "purchase", "segment": "y"}},
        [{"user": "u1", "arm": "b", "ts": _TIME}, {"type": "conversion", "user": "u1", "ts": _TIME}],
    ),
    "aliases": (
        {
            "experiments": {"t-1": "trial"},
            "arms": {"0": "a", "off": "", "trial": {"1": "b"}},
            "segments": {"phone": "x"},
            "metrics": {"Order": "purchase"},
        },
        [
            *(_SEEN | {"experiment": "t-1", "arm": arm, "segment": "phone"} for arm in ("0", "1", "off")),
            _BOUGHT | {"metric": "Order"},
        ],
    ),
    "skip_without_arm": ({"skip_without_arm": True}, [_SEEN | {"arm": None}]),
    "avro and cloudevents": ({"avro": False, "cloudevents": False}, [_SEEN]),
    "segment": ({"preset": "segment"}, [_SEGMENT_VIEW, _SEGMENT_ORDER]),
    "rudderstack": ({"preset": "rudderstack"}, [_SEGMENT_VIEW, _SEGMENT_ORDER]),
    "growthbook": (
        {"preset": "growthbook"},
        [_SEGMENT_VIEW | {"properties": {"experimentId": "trial", "variationId": 1}}, _SEGMENT_ORDER],
    ),
    "posthog": (
        {"preset": "posthog"},
        [
            _POSTHOG
            | {
                "event": "$feature_flag_called",
                "properties": {"$feature_flag": "trial", "$feature_flag_response": "b"},
            },
            _POSTHOG | {"event": "purchase", "properties": {"revenue": 5}},
        ],
    ),
    "amplitude": (
        {"preset": "amplitude"},
        [
            _AMPLITUDE
            | {"event_type": "$exposure", "event_properties": {"flag_key": "trial", "variant": "b"}},
            _AMPLITUDE | {"event_type": "purchase", "revenue": 5},
        ],
    ),
    "cloudevents": (
        {"preset": "cloudevents"},
        [
            _CLOUD | {"type": "shop.exposure.v1", "data": {"experiment": "trial", "arm": "b"}},
            _CLOUD | {"type": "shop.conversion", "data": {"metric": "purchase", "value": 5}},
        ],
    ),
}
"""A topic's table in the mapping file, and records to read by it."""
