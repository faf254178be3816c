"""Records that wrap events: a batch of several, or an envelope around one."""

import json
from decimal import Decimal

import msgspec
from msgspec import Raw

from trackstop.events import framing
from trackstop.events.layout import Layout
from trackstop.model.events import Rejected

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
    framing.check_limits(text)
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
        document = framing.parse(data)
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
