"""The allocator's check of native events, held against the consumer's decoder."""

import json
import random
import time
from itertools import product

import pytest

from trackstop.events.decoding import JsonReader, native_topic
from trackstop.model.events import Conversion, Rejected
from trackstop_allocator import InvalidInputError
from trackstop_allocator.events import read_records

NOW = int(time.time())
READER = JsonReader(native_topic("exposure"))
EVENTS = {
    "exposure": {"type": "exposure", "experiment": "x", "user": "u", "arm": "a"},
    "conversion": {"type": "conversion", "metric": "m", "user": "u"},
    "conversion in an experiment": {"type": "conversion", "experiment": "x", "anonymous_id": "d"},
    "identify": {"type": "identify", "user": "u", "anonymous_id": "d"},
}
FIELDS = (
    *("type", "user", "anonymous_id", "ts", "experiment", "arm", "segment", "epoch"),
    *("covariates", "metric", "value", "currency", "id", "unknown"),
)
TEXTS = (
    *("", " ", "a", "é🎉", "\ud800", "undefined", " NULL ", "x" * 200, "é" * 201, "x" * 1_024, "x" * 1_025),
    *("7", " 7 ", "7.0", "7.5", "-1", "1e3", "1e9999", "NaN", "٣", "page", " Conversion ", "IDENTIFY"),
    *("2026-01-02T03:04:05Z", "2026-01-02 03:04:05.678 UTC", "2026-01-02t03:04+0530", "2026-01-02"),
    *("20260102", "20261399", "2026-02-30", "1969-12-31T23:59:59Z", "0001-01-01T00:00:00+05:00"),
    *("9999-01-01T00:00:00Z", "yesterday", str(NOW), '{"spend": 1}', "{broken"),
)
NUMBERS = (
    *(0, 7, -7, 7.0, 7.5, 100_000, 100_001, 1e12, 1.1e12, 2**63, 10**199, 10**200, 10**1_024),
    *(
        (NOW + ahead) * unit
        for ahead in (-60, 1_800, 7_200)
        for unit in (1, 1.0, 10**3, 10**6, 10**9, 10**12)
    ),
)
OTHERS = (None, True, False, [], [1], {}, {"spend": 12.5}, {"spend": "much"}, {"": None})
VALUES = (
    *(json.dumps(value).encode() for value in (*TEXTS, *NUMBERS, *OTHERS)),
    *(b"NaN", b"Infinity", b"1e400", b"-0", b'"\xff"', b"01", b"nothing"),
    *(b"[" * depth + b"]" * depth for depth in (255, 256, 5_000)),
)


def event_with(base, changes):
    """`changes` holds JSON, or None to leave a field out."""
    parts = {name: json.dumps(value).encode() for name, value in base.items()} | changes
    return b"{%b}" % b",".join(b'"%b":%b' % (name.encode(), v) for name, v in parts.items() if v is not None)


def assert_agree(event):
    """Returns whether it was accepted. What is sent must decode too, with the right time."""
    [expected] = READER.outcomes(event, time.time_ns() // 1_000)
    if isinstance(expected, Conversion) and expected.value_problem:
        expected = Rejected("bad_value", expected.value_problem)
    for body in (event, b"[ %b ]" % event):
        try:
            records = read_records(body)
        except InvalidInputError as error:
            # A topic's name can stand in for the type, and the route has no topic.
            assert isinstance(expected, Rejected) or "type is missing" in str(error), (event[:300], error)
            return False
        assert not isinstance(expected, Rejected), (event[:300], expected)
        [record] = records.exposures + records.conversions
        [sent] = READER.outcomes(record, 0 if expected is None else expected.ts + 10**6)
        assert type(sent) is type(expected)
        assert bool(records.conversions) == isinstance(sent, Conversion)
        assert sent is None or abs(sent.ts - expected.ts) < 600 * 10**6
    return True


@pytest.mark.parametrize("base", EVENTS.values(), ids=EVENTS)
def test_any_one_field_is_judged_as_the_consumer_judges_it(base):
    accepted = [assert_agree(event_with(base, {f: v})) for f, v in product(FIELDS, (*VALUES, None))]
    assert 100 < sum(accepted) < len(accepted) - 100


def test_several_odd_fields_are_judged_as_the_consumer_judges_them():
    chance = random.Random(0)
    accepted = 0
    for _ in range(3_000):
        changes = {field: chance.choice((*VALUES, None)) for field in chance.sample(FIELDS, 3)}
        accepted += assert_agree(event_with(chance.choice(list(EVENTS.values())), changes))
    assert 300 < accepted < 2_700


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (b'[%b, {"type": "conversion", "metric": "m"}]', "event 1: user is missing"),
        (b'[%b, {"type": "conversion", "metric": "m", "user": "null"}]', "event 1: user is 'null', which"),
        (b'[%b, {"metric": "m", "user": "u"}]', "event 1: type is missing"),
        (b'[%b, {"type": "page", "user": "u"}]', "event 1: type must be exposure, conversion or identify"),
        (b"[%b, 7]", "event 1: it is not a JSON object"),
        (b"[%b, {broken}]", "event 1: it is not JSON"),
        (b'[%b, {"ts": 1e99999999999999999999}]', "event 1: it holds a number with an impossible exponent"),
        (b"[%b,]", "event 1: it is not JSON"),
        (b"[%b", "event 0: neither a comma nor the end"),
        (b"%b\n{}", "event 0: it is not JSON"),
        (b'[%b, {"note": "' + b"x" * 66_000 + b'"}]', "event 1: it is larger than 65536 bytes"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_a_bad_event_is_named_by_its_place_and_cause(body, message):
    with pytest.raises(InvalidInputError, match=message):
        read_records(body % json.dumps(EVENTS["conversion"]).encode())


@pytest.mark.parametrize(
    "bad", [{"user": " Null "}, {"metric": None}, {"ts": NOW + 7_200}, {"note": "x" * 66_000}], ids=range(4)
)
def test_one_bad_event_is_found_among_many_ordinary_ones(bad):
    events = [EVENTS["conversion"]] * 100
    events[57] = EVENTS["conversion"] | bad
    with pytest.raises(InvalidInputError, match="event 57: "):
        read_records(json.dumps(events).encode())


def test_conversions_without_a_time_stay_apart_and_never_precede_an_exposure_of_their_list():
    events = [EVENTS["conversion"], EVENTS["conversion"], EVENTS["exposure"] | {"ts": None}]
    records = read_records(json.dumps(events).encode())
    exposure, first, second = (json.loads(each)["ts"] for each in records.exposures + records.conversions)
    assert exposure <= first < second
