"""From the native events that an app hands over to records for Kafka, checked as the consumer reads them.

A list is checked whole before any of it is sent. `_check_fully` is the definition of a usable event.

A currency, covariates and properties are not checked, since the consumer counts an event without them. A
value is: no sidecar knows whether a metric sums it, and the sender can still mend it.
"""

import codecs
import json
import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from time import time_ns
from typing import Annotated, Any, Literal
from uuid import UUID

import msgspec
from msgspec import Meta, Struct

from trackstop_allocator.common import fields
from trackstop_allocator.common.fields import MAX_NESTING, PLACEHOLDERS, Micros, Rejected, is_placeholder
from trackstop_allocator.common.settings import KafkaSettings
from trackstop_allocator.errors import InvalidInputError, TooLargeError

MAX_EVENTS = 1_000
"""In one list."""
MAX_LIST_BYTES = 1_000_000
MAX_EVENT_BYTES = 65_536

_WHITE_SPACE = b" \t\r\n"
_TIME_KEY = b',"ts":'  # If the event has a null `ts` already, the later key wins.
_AFTER_ITEM = re.compile(r"[ \t\r\n]*(?:(?P<end>\]\Z)|,[ \t\r\n]*)")

_split_plain_list = msgspec.json.Decoder(list[msgspec.Raw]).decode

_PARSER = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal, parse_constant=Decimal)
_PARSER_ERRORS = (ValueError, ArithmeticError, RecursionError)

_TOO_DEEP = f"it is nested more than {MAX_NESTING} deep"

_Name = Annotated[str, Meta(min_length=1, max_length=fields.MAX_NAME_LENGTH)]
_Whole = Annotated[int, Meta(ge=0, le=2**63 - 1)]
_Id = Annotated[str, Meta(min_length=1, max_length=fields.MAX_ID_LENGTH)] | _Whole


class _Checked(Struct, gc=False, kw_only=True):
    """What routing an event needs to know of it."""

    type: str
    ts: object = None


class Records(Struct, gc=False):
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
    if fits and (ordinary := _check_list(body, events, now)):
        return _by_topic(events, ordinary, now)
    found = []
    for index, event in enumerate(events):
        try:
            found.append(_check_event(event, now))
        except InvalidInputError as error:
            raise BadEventError(index, error) from None
    return _by_topic(events, found, now)


def encode_events(events: object) -> Records:
    """As `read_records`, for Python values."""
    return read_records(_to_json(events))


def encode_event(event: Mapping[str, object]) -> Records:
    """For one event, whose error needs no place. Raises InvalidInputError."""
    data, now = _to_json(event), time_ns() // 1_000
    return _by_topic([data], [_check_event(data, now)], now)


def _by_topic(events: list[bytes], found: Sequence[_Checked], now: Micros) -> Records:
    """An event without a time gets `now`."""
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
            _, end = _PARSER.raw_decode(text, start)
        except _PARSER_ERRORS as error:
            raise BadEventError(len(events), _parser_fault(error)) from None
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


class _Ordinary(_Checked, gc=False, kw_only=True):
    """An exposure or a conversion in its usual spelling, which C code can check."""

    type: Literal["exposure", "conversion"]
    user: _Id
    anonymous_id: _Id | None = None
    ts: datetime | Annotated[float, Meta(ge=0)] | None = None
    experiment: _Name | None = None
    arm: _Name | None = None
    segment: _Name | None = None
    epoch: Annotated[int, Meta(ge=0, le=fields.MAX_EPOCH)] | None = None
    metric: _Name | None = None
    id: _Id | None = None
    value: Annotated[float, Meta(ge=-fields.MAX_VALUE, le=fields.MAX_VALUE)] | None = None


_decode_ordinary = msgspec.json.Decoder(_Ordinary).decode
_decode_ordinary_list = msgspec.json.Decoder(list[_Ordinary]).decode
_DECODE_ERRORS = (msgspec.DecodeError, ValueError, RecursionError)


def _check_event(data: bytes, now: Micros) -> _Checked:
    """Raises InvalidInputError."""
    if len(data) > MAX_EVENT_BYTES:
        raise InvalidInputError(f"it is larger than {MAX_EVENT_BYTES} bytes")
    try:
        event = _decode_ordinary(data)
    except _DECODE_ERRORS:
        event = None
    if event is not None and not _may_nest_deeply(data) and _are_usable([event], now):
        return event
    try:
        return _check_fully(data, now)
    except Rejected as rejection:
        raise InvalidInputError(str(rejection)) from None


def _check_list(body: bytes, items: list[bytes], now: Micros) -> Sequence[_Checked] | None:
    """`_check_event` for all the `items` of a JSON list, in one pass. None unless all are ordinary."""
    try:
        events = _decode_ordinary_list(body)
    except _DECODE_ERRORS:
        return None
    if max(map(len, items), default=0) > 2 * MAX_NESTING and any(map(_may_nest_deeply, items)):
        return None
    return events if _are_usable(events, now) else None


def _may_nest_deeply(data: bytes) -> bool:
    return len(data) > 2 * MAX_NESTING and data.count(b"[") + data.count(b"{") > MAX_NESTING


def _are_usable(events: list[_Ordinary], now: Micros) -> bool:
    """What their types cannot say. False only means that `_check_fully` must decide."""
    latest = now + fields.MAX_AHEAD
    latest_seconds, latest_milliseconds = latest / 1e6, latest / 1e3
    for event in events:
        has_names = event.metric if event.type == "conversion" else event.experiment and event.arm
        if not has_names:
            return False
        user, ts = event.user, event.ts
        if type(user) is str and user.strip().lower() in PLACEHOLDERS:  # `is_placeholder`, without the call.
            return False
        if ts is None:
            continue
        if isinstance(ts, datetime):
            moment = fields.from_datetime(ts)
        elif ts < latest_seconds or fields.SECONDS_BELOW <= ts < latest_milliseconds:
            continue  # The usual units need no conversion.
        else:
            moment = fields.from_unix(ts)
        if not 0 <= moment <= latest:
            return False
    return True


def _parser_fault(error: Exception) -> str:
    """One of _PARSER_ERRORS, in words."""
    if isinstance(error, ArithmeticError):
        return "it holds a number with an impossible exponent"
    return _TOO_DEEP if isinstance(error, RecursionError) else f"it is not JSON: {error}"


def _check_fully(data: bytes, now: Micros) -> _Checked:
    event = {name: value for name, value in _parse(data).items() if value is not None and value != ""}
    kind = _read_name(event, "type").strip().lower()
    if kind == "exposure":
        _check_exposure(event)
    elif kind == "conversion":
        _check_conversion(event)
    elif kind != "identify":
        raise InvalidInputError(f"type must be exposure, conversion or identify, not {kind[:50]!r}")
    _check_ids(event, needs_both=kind == "identify")
    if "ts" in event:
        fields.refuse_future(fields.read_time("ts", event["ts"]), now)
    return _Checked(type=kind, ts=event.get("ts"))


def _check_exposure(event: dict[str, Any]) -> None:
    _read_name(event, "experiment")
    _read_name(event, "arm")
    if "segment" in event:
        _read_name(event, "segment")
    if "epoch" in event:
        fields.read_epoch("epoch", event["epoch"])


def _check_conversion(event: dict[str, Any]) -> None:
    for name in ("metric", "experiment"):
        if name in event:
            _read_name(event, name)
    if "metric" not in event and "experiment" not in event:
        raise InvalidInputError("metric is missing")
    _read_id(event, "id")
    if "value" in event:
        fields.read_value("value", event["value"])


def _check_ids(event: dict[str, Any], *, needs_both: bool) -> None:
    ids = {field: _read_id(event, field) for field in ("user", "anonymous_id")}
    absent = [field for field, text in ids.items() if is_placeholder(text)]
    if len(absent) == len(ids) or (needs_both and absent):
        field = absent[0]
        cause = f"{ids[field]!r}, which stands for a missing id" if ids[field] else "missing"
        raise InvalidInputError(f"{field} is {cause}")


def _read_id(event: dict[str, Any], field: str) -> str:
    """Empty if the event has none."""
    value = event.get(field, "")
    is_nan = isinstance(value, Decimal) and value.is_nan()
    return "NaN" if is_nan else fields.read_id(field, value)


def _read_name(event: dict[str, Any], field: str) -> str:
    if field not in event:
        raise InvalidInputError(f"{field} is missing")
    return fields.read_name(field, event[field])


def _parse(data: bytes) -> dict[str, Any]:
    try:
        document = _PARSER.decode(data.decode(errors="surrogateescape"))
    except _PARSER_ERRORS as error:
        raise InvalidInputError(_parser_fault(error)) from None
    if not isinstance(document, dict):
        raise InvalidInputError("it is not a JSON object")
    level: list[Any] = [document]
    for _ in range(MAX_NESTING):
        inner = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        level = [item for item in inner if isinstance(item, dict | list)]
        if not level:
            return document
    raise InvalidInputError(_TOO_DEEP)
