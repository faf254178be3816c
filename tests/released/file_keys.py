"""Experiment and mapping files that use every released key, and a record for each preset."""

from tests.support.released import V0_1, V0_2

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


def _files(values, metric_values, base=_BASE | _SEGMENTS):
    metric = {"name": "purchase", "family": "gaussian"}
    return {
        **{f"{key} = {value}": base | {key: value} for key in values for value in values[key]},
        **{
            f"metric.{key} = {value}": base | {"metric": metric | {key: value}}
            for key in metric_values
            for value in metric_values[key]
        },
    }


_FURTHER = {"name": "refund", "family": "gaussian", "window": "2d", "goal": "decrease", "cap": 50}
_ORDERS = {"orders": {"name": "purchase", "family": "poisson"}}
_VALUES_OF_0_2 = {
    "description": ["A shorter text."],
    "power": [0.6, 0.99],
    "find": ["all", "best", "any"],
    "min_users": [0, 500],
    "traffic": ["25%", "100%"],
    "layer": [{"name": "checkout", "range": [0.0, 0.5]}],
    "overrides": [{"qa-7": "b"}],
    "values": [{"a": False, "b": True}, {"a": {"size": 1}, "b": {"size": 2}}],
    "guardrails": [
        {"errors": {"tolerance": "10%"}},
        {"refunds": _FURTHER | {"tolerance": 0.5, "covariate": "prior"}},
        {"basket": {"family": "gaussian", "per": "orders", "tolerance": "5%"}},
    ],
    "metrics": [{"clicks": {}}, {"refunds": _FURTHER | {"per": "purchase"}}],
}

EXPERIMENTS = {
    V0_1: {
        "required keys": _BASE,
        "segments": _BASE | _SEGMENTS,
        "bare segments": _BASE | {"segments": {"x": {}, "y": {}}},
        "an unknown key": _BASE | {"marjin": 0.01},
        **_files(_VALUES, _METRIC_VALUES),
    },
    V0_2: _files(
        _VALUES_OF_0_2,
        {"per": ["orders"], "covariate": ["prior"]},
        _BASE | {"margin": "2%", "metrics": _ORDERS},
    ),
}
"""By the release that brought the keys."""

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

_MAPPINGS_OF_0_1 = {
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

_GA4 = {"user_id": "u1", "user_pseudo_id": "d1", "event_timestamp": 1748772060000000}
_MAPPINGS_OF_0_2 = {
    "native": (
        {"preset": "native"},
        [
            _SEEN | {"covariates": {"prior": 12.5}},
            _BOUGHT | {"currency": "EUR"},
            {"type": "identify", "user": "u1", "anonymous_id": "d1", "ts": _TIME},
            _SEEN | {"user": "undefined"},
        ],
    ),
    "fields, covariates and identifies": (
        {
            "identifies": ["alias"],
            "covariates": {"prior": "traits.spend"},
            "fields": {
                "price": "each",
                "quantity": "n",
                "currency": "in",
                "previous_id": "was",
                "call": "call",
            },
        },
        [
            _SEEN | {"traits": {"spend": 3}},
            _BOUGHT | {"value": None, "each": 2.5, "n": 3, "in": "USD"},
            {"call": "alias", "user": "u1", "was": "d1", "ts": _TIME},
        ],
    ),
    "extra_placeholders and real_ids": (
        {"extra_placeholders": ["nobody"], "real_ids": ["guest"]},
        [_SEEN | {"user": user} for user in ("nobody", "guest")],
    ),
    "placeholders": ({"placeholders": ["nobody"]}, [_SEEN | {"user": user} for user in ("nobody", "null")]),
    "batch": ({"batch": "events"}, [{"events": [_SEEN, _BOUGHT]}]),
    "envelope": ({"envelope": "data"}, [{"data": _SEEN}]),
    "segment": ({"preset": "segment"}, [{"batch": [_SEGMENT_CALL | {"type": "identify"}, _SEGMENT_ORDER]}]),
    "ga4": (
        {"preset": "ga4"},
        [
            _GA4
            | {
                "event_name": "experiment_viewed",
                "event_params": {"experiment_id": "trial", "variation_id": "b"},
            },
            _GA4
            | {"event_name": "purchase", "event_params": [{"key": "value", "value": {"double_value": 5}}]},
            _GA4 | {"event_name": "login"},
        ],
    ),
}

MAPPINGS = {V0_1: _MAPPINGS_OF_0_1, V0_2: _MAPPINGS_OF_0_2}
"""A topic's table in the mapping file, and records to read by it."""
