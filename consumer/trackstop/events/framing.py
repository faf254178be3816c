"""From a record's bytes to the documents of its events: prefixes, limits, envelopes and batches."""

import base64
import codecs
import json
import re
from collections.abc import Iterable
from decimal import Decimal
from itertools import accumulate
from typing import Any

import msgspec
from msgspec import Raw

from trackstop.events.mapping import Layout
from trackstop.model import limits
from trackstop.model.events import Rejected
from trackstop_allocator.common.fields import quote

ALWAYS_WITHIN_LIMITS = 2 * limits.MAX_NESTING
"""A record of at most this many bytes is too short to break a limit."""

_REGISTRY_PREFIXES = {0: 5, 1: 17}  # A version byte, then a 4-byte id or a 16-byte GUID.
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_OPENING = bytes(byte for byte in range(256) if byte not in b"[{")
_NOT_BRACKET = bytes(byte for byte in range(256) if byte not in b"[{]}")

# Decimal keeps every digit of a long numeric id.
_parser = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal, parse_constant=Decimal)


def unframe(data: bytes) -> bytes:
    """The JSON behind any Schema Registry prefix and byte-order mark."""
    return data[_REGISTRY_PREFIXES.get(data[0], 0) :].removeprefix(codecs.BOM_UTF8) if data else data


def check_size(data: bytes) -> None:
    if len(data) > limits.MAX_RECORD_BYTES:
        raise Rejected("too_large", f"the record is larger than {limits.MAX_RECORD_BYTES:,} bytes")


def check_limits(data: bytes) -> None:
    check_size(data)
    if len(data.translate(None, _NOT_OPENING)) > limits.MAX_NESTING:
        brackets = _STRING.sub(b"", data).translate(None, _NOT_BRACKET)
        depths = accumulate(1 if bracket in b"[{" else -1 for bracket in brackets)
        if any(depth > limits.MAX_NESTING for depth in depths):
            raise Rejected("too_large", f"the record is nested more than {limits.MAX_NESTING} deep")


def parse(data: bytes) -> Any:
    """Bytes that are not UTF-8, and NaN, pass here: they matter only in a field that is read."""
    if not data.strip():
        raise Rejected("empty", "the record is empty")
    check_limits(data)
    try:
        return _parser.decode(data.decode("utf-8", "surrogateescape"))
    except json.JSONDecodeError as error:
        problem = f"{error.msg.removesuffix(' at')} at character {error.pos + 1}"
        raise Rejected("malformed", f"the record is not JSON ({problem}): {quote(data[:60])}") from None
    except ArithmeticError:
        raise Rejected("malformed", "the record holds a number with an impossible exponent") from None


def parse_object(data: bytes) -> dict[str, Any]:
    document = parse(data)
    if not isinstance(document, dict):
        raise Rejected("malformed", f"the record is not a JSON object: {quote(data[:60])}")
    return document


def cloudevent_attributes(headers: Iterable[tuple[str, Any]] | None) -> dict[str, str]:
    """In binary mode the attributes travel as headers, and the record's value is the data alone."""
    return {
        name[3:]: value.decode("utf-8", "surrogateescape")
        for name, value in headers or ()
        if name.startswith("ce_") and value is not None
    }


def with_plain_data(cloudevent: dict[str, Any]) -> dict[str, Any]:
    """A structured CloudEvent may carry its data in Base64."""
    if not isinstance(encoded := cloudevent.get("data_base64"), str) or cloudevent.get("data") is not None:
        return cloudevent
    try:
        return cloudevent | {"data": base64.b64decode(encoded).decode("utf-8", "surrogateescape")}
    except ValueError:
        raise Rejected("malformed", "data_base64 is not Base64") from None


_Members = dict[str, Raw]
_decode_level = msgspec.json.Decoder(_Members | list[Raw]).decode
_NULLS = (b"null", b'""')


def unwrap(layout: Layout, data: bytes) -> list[bytes] | bytes | None:
    """The events of a batch, the event in an envelope, or None for any other record. Raises Rejected."""
    if not (layout.batch or layout.envelope or data.lstrip().startswith(b"[")):
        return None
    outer = _top_level(data)
    if isinstance(outer, list):
        events = list(map(bytes, outer))
        return events if any(event.startswith(b"{") for event in events) else None
    if outer is None:
        return None
    for key in layout.batch:
        if isinstance(items := _member(outer, key), list):
            context = _member(outer, "context") if layout.reads_context else None
            return [_with_context(bytes(item), context) for item in items]
    for key in layout.envelope:
        if (inner := _enclosed(outer, key)) is not None:
            del outer[key]
            return _merge(outer, inner)
    return None


def _enclosed(outer: _Members, key: str) -> _Members | None:
    text = bytes(outer.get(key, b""))
    if text.startswith(b'"'):
        text = json.loads(text.decode(errors="surrogateescape")).encode(errors="backslashreplace").lstrip()
    if not text.startswith(b"{"):
        return None
    check_limits(text)
    inner = _top_level(text)
    if not isinstance(inner, dict):
        raise Rejected("malformed", f"{key} is not JSON")
    return inner


def _with_context(event: bytes, shared: _Members | list[Raw] | None) -> bytes:
    """A batch's `context` holds for each of its events, whose own comes first."""
    if not isinstance(shared, dict) or not isinstance(members := _top_level(event), dict):
        return event
    own = _member(members, "context")
    return _merge(members, {"context": Raw(_merge(shared, own if isinstance(own, dict) else {}))})


def _merge(under: _Members, over: _Members) -> bytes:
    return msgspec.json.encode(under | {key: raw for key, raw in over.items() if bytes(raw) not in _NULLS})


def _member(members: _Members, key: str) -> _Members | list[Raw] | None:
    return _top_level(bytes(members[key])) if key in members else None


def _top_level(data: bytes) -> _Members | list[Raw] | None:
    """The members of an object or an array, each still as JSON. None for anything else."""
    try:
        return _decode_level(data)
    except (msgspec.DecodeError, ValueError, RecursionError):
        pass
    # NaN, or half a surrogate pair, in one event must not lose the others.
    try:
        document = parse(data)
    except Rejected:
        return None
    if isinstance(document, dict):
        return {key: Raw(_to_json(value)) for key, value in document.items() if key.isprintable()}
    return [Raw(_to_json(item)) for item in document] if isinstance(document, list) else None


def _to_json(node: object) -> str:
    if isinstance(node, dict):
        return "{" + ",".join([f"{json.dumps(key)}:{_to_json(value)}" for key, value in node.items()]) + "}"
    if isinstance(node, list):
        return "[" + ",".join(map(_to_json, node)) + "]"
    return str(node) if isinstance(node, Decimal) else json.dumps(node)
