"""From a record's bytes to a parsed document: prefixes, limits and CloudEvents envelopes."""

import base64
import codecs
import json
import re
from collections.abc import Iterable
from decimal import Decimal
from itertools import accumulate
from typing import Any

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
