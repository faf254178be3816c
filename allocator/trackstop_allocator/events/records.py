"""From what an app hands over to records for Kafka. A list is checked whole before any of it is sent."""

import codecs
import json
import re
from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from time import time_ns
from uuid import UUID

import msgspec

from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import InvalidInputError, TooLargeError
from trackstop_allocator.events.native import (
    PARSER,
    PARSER_ERRORS,
    Checked,
    check_event,
    check_list,
    parser_fault,
)

MAX_EVENTS = 1_000
"""In one list."""
MAX_LIST_BYTES = 1_000_000
MAX_EVENT_BYTES = 65_536

_WHITE_SPACE = b" \t\r\n"
_TIME_KEY = b',"ts":'  # If the event has a null `ts` already, the later key wins.
_AFTER_ITEM = re.compile(r"[ \t\r\n]*(?:(?P<end>\]\Z)|,[ \t\r\n]*)")

_split_plain_list = msgspec.json.Decoder(list[msgspec.Raw]).decode


class Records(msgspec.Struct, gc=False):
    """Events as JSON, by the topic that they go to."""

    exposures: list[bytes]
    """With the identify events."""
    conversions: list[bytes]

    def __len__(self) -> int:
        return len(self.exposures) + len(self.conversions)

    def by_topic(self, settings: KafkaSettings) -> list[tuple[str, list[bytes]]]:
        return [(settings.exposures_topic, self.exposures), (settings.conversions_topic, self.conversions)]


class BadEventError(InvalidInputError):
    """One event of a list cannot be used. `index` counts from 0."""

    def __init__(self, index: int, cause: object) -> None:
        super().__init__(f"event {index}: {cause}")
        self.index = index


def read_records(body: bytes) -> Records:
    """The records for one native event or a list, as JSON. Raises InvalidInputError."""
    if len(body) > MAX_LIST_BYTES:
        raise TooLargeError(f"the events are larger than {MAX_LIST_BYTES} bytes")
    body = body.removeprefix(codecs.BOM_UTF8).strip(_WHITE_SPACE)
    events = _split_list(body) if body.startswith(b"[") else [body]
    if len(events) > MAX_EVENTS:
        raise TooLargeError(f"a list may hold at most {MAX_EVENTS} events, not {len(events)}")
    now = time_ns() // 1_000
    fits = max(map(len, events), default=0) <= MAX_EVENT_BYTES
    if fits and (ordinary := check_list(body, events, now)):
        return _by_topic(events, ordinary, now)
    found = []
    for index, event in enumerate(events):
        try:
            found.append(_check(event, now))
        except InvalidInputError as error:
            raise BadEventError(index, error) from None
    return _by_topic(events, found, now)


def encode_events(events: object) -> Records:
    """As `read_records`, for Python values."""
    return read_records(_to_json(events))


def encode_event(event: Mapping[str, object]) -> Records:
    """For one event, whose error needs no place. Raises InvalidInputError."""
    data, now = _to_json(event), time_ns() // 1_000
    return _by_topic([data], [_check(data, now)], now)


def _check(event: bytes, now: int) -> Checked:
    if len(event) > MAX_EVENT_BYTES:
        raise InvalidInputError(f"it is larger than {MAX_EVENT_BYTES} bytes")
    return check_event(event, now)


def _by_topic(events: list[bytes], found: Sequence[Checked], now: int) -> Records:
    """An event without a time gets `now`, in microseconds."""
    exposures, conversions, endings = [], [], _endings(now, len(events))
    for event, checked, ending in zip(events, found, endings, strict=False):
        if checked.type == "conversion":
            # Each gets its own microsecond, or two alike would count as one. None precedes an exposure.
            conversions.append(event[:-1] + ending if checked.ts is None else event)
        else:
            exposures.append(event[:-1] + endings[0] if checked.ts is None else event)
    return Records(exposures, conversions)


def _endings(first: int, count: int) -> list[bytes]:
    """Texts that end an object with each of `count` times. Writing them at once is twice as fast."""
    times = msgspec.json.encode(list(range(first, first + count)))[1:-1]
    lines = _TIME_KEY + times.replace(b",", b"}\n" + _TIME_KEY) + b"}"  # 1,2 gives ,"ts":1} and ,"ts":2}
    return lines.split(b"\n")


def _split_list(body: bytes) -> list[bytes]:
    try:
        return list(map(bytes, _split_plain_list(body)))
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return _split_odd_list(body.decode(errors="surrogateescape"))


def _split_odd_list(text: str) -> list[bytes]:
    """Reads NaN and broken text, as the consumer does, and finds the event in which the JSON breaks."""
    events: list[bytes] = []
    start = len(text) - len(text[1:].lstrip(_WHITE_SPACE.decode()))
    while len(events) <= MAX_EVENTS:
        try:
            _, end = PARSER.raw_decode(text, start)
        except PARSER_ERRORS as error:
            raise BadEventError(len(events), parser_fault(error)) from None
        following = _AFTER_ITEM.match(text, end)
        if following is None:
            raise BadEventError(len(events), "neither a comma nor the end of the list follows it")
        events.append(text[start:end].encode(errors="surrogateescape"))
        if following["end"]:
            return events
        start = following.end()
    raise TooLargeError(f"a list may hold at most {MAX_EVENTS} events")


def _to_json(events: object) -> bytes:
    try:
        return _encoder.encode(events).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidInputError(f"the event cannot be written as JSON: {error}") from None


def _plain(value: object) -> object:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, UUID | Decimal):
        return str(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "item"):  # One of NumPy's numbers.
        return value.item()
    raise TypeError(f"it holds a {type(value).__name__}")


# msgspec would write NaN as null, and a value that is wrong would then count as 0.
_encoder = json.JSONEncoder(default=_plain, separators=(",", ":"))
