"""Whatever the bytes, the decoder gives an event or a rejection, the same by either of its paths."""

import json
import os
import random

import msgspec
import pytest

from tests.events.records import NOW, RECORD_TIME, TEN, Record
from trackstop.events import framing
from trackstop.events.decoding import Decoder
from trackstop.events.mapping import parse_mapping
from trackstop.events.reading import read_event
from trackstop.model.events import Event, Rejected

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "3000"))
PLAUSIBLE = {
    "ts": [
        '"2026-12-01T10:00:00.1234567Z"',
        '"2026-12-01 10:00:00"',
        str(TEN),
        str(TEN // 1_000),
        "1796119200.5",
    ],
    "epoch": ["0", "3"],
    "value": ["1", "19.9", "-0.0"],
    "price": ["2", "4.5", "1e12"],
    "quantity": ["3", "0"],
    "currency": ['"usd"', '" EUR"', '"null"'],
    "covariates": ['{"a": 1.5, "b": null}', '{"b": 2}', "{}", '{"a": "3", "": 1}'],
    "call": ['"track"', '"track"', '"identify"', '"alias"'],
    **{
        field: ['"x"', '"y"', '"z"', "7", '" NULL"']
        for field in ("user", "anonymous_id", "previous_id", "id")
    },
    "arm": ['"a"', '"b"', "0", "true", "false"],
}
ODD = [
    *(
        "null",
        '""',
        '" "',
        "true",
        "[]",
        "{}",
        '"{"',
        '"{}"',
        "0",
        "-0",
        "-1",
        "1.0",
        "1.5",
        "1e2",
        "1e400",
        "NaN",
    ),
    *(
        "18446744073709551616",
        "9223372036854775807",
        "99999999999.9999999",
        "100000000000",
        "1e12",
        "1000000000000.1",
    ),
    *(
        '"\\ud800"',
        '"\\u0000"',
        '"é"',
        '"1"',
        '"٣"',
        '"²"',
        '"1_0"',
        '"20261201"',
        '"1e9999"',
        json.dumps("x" * 201),
    ),
    *(
        '"9999-12-31T23:59:59.9999999-23:59"',
        '"0001-01-01T00:00:00+23:59"',
        '"2026-12-01T10:00:60Z"',
        '"2026-12-01"',
    ),
]
LAYOUTS = [
    *(
        {"preset": name}
        for name in ("native", "segment", "growthbook", "posthog", "amplitude", "ga4", "cloudevents")
    ),
    {
        "arms": {"0": "z", "b": "", "y": {"a": "c"}},
        "experiments": {"x": "y"},
        "metrics": {"x": "m"},
        "segments": {"x": "s"},
    },
    {"defaults": {"event": "exposure", "experiment": "d", "segment": "e"}},
    {
        "covariates": {"a": "value", "c": ["none", "price"]},
        "fields": {"price": "price"},
        "real_ids": ["null"],
    },
    {"fields": {"user": "who.id", "segment": "who.id"}},
]


def record_for(layout, rng):
    document = {}
    for field, paths in reversed(layout.fields.items()):
        usual = PLAUSIBLE.get(field, ['"x"', '"y"', "7"])
        if field == "event":
            usual = [
                json.dumps(name)
                for name in (*layout.exposures, *layout.conversions, *layout.identifies, "other")
            ]
        for path in (path for path in paths if rng.random() < 0.85):
            node = document
            for step in path[:-1]:
                node = node.setdefault(step, {})
            node[path[-1]] = msgspec.Raw(rng.choice(ODD if rng.random() < 0.06 else usual))
    data = bytearray(msgspec.json.encode(document))
    while rng.random() < 0.25:
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.randrange(3)] = rng.choice([rng.randbytes(1), b"\\", b'"', b"{", b"0", b""])
    return bytes(data)


def outcome_of(read, *arguments):
    try:
        event = read(*arguments)
    except Rejected as refusal:
        return refusal.reason, str(refusal).encode(), (refusal.experiment or "").encode()
    msgspec.json.encode(event)  # Fails on text that is not valid Unicode.
    return event


def by_the_general_path(layout, data):
    return read_event(layout, framing.parse_object(framing.unframe(data)), RECORD_TIME, NOW)


@pytest.mark.parametrize("table", LAYOUTS)
def test_the_shortcut_and_the_general_path_agree(table):
    mapping = parse_mapping({"topics": {"events": table}})
    decoder, layout, rng = Decoder(mapping), mapping.layouts["events"], random.Random(str(table))
    read = 0
    for _ in range(ROUNDS):
        data = record_for(layout, rng)
        expected = outcome_of(by_the_general_path, layout, data)
        assert outcome_of(decoder.read, Record(data), NOW) == expected, data
        read += isinstance(expected, Event)
    assert ROUNDS // 10 < read < ROUNDS
