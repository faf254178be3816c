"""Reads requests and writes responses, within limits."""

import asyncio
from functools import lru_cache
from string import punctuation
from urllib.parse import quote, unquote

from granian.rsgi import HTTPProtocol, Scope
from msgspec import json

from trackstop_allocator.errors import InvalidInputError, TooLargeError

MAX_HEAD_BYTES = 65_536
MAX_BODY_BYTES = 65_536
MAX_BODY_SECONDS = 2

Headers = list[tuple[str, str]]

JSON_HEADERS: Headers = [("content-type", "application/json"), ("cache-control", "no-store")]
ANSWER_HEADERS = tuple(
    f"X-Trackstop-{name}" for name in ("Arm", "Epoch", "In-Experiment", "Reason", "Segment", "Token", "Value")
)

_DISCARDED_BYTES = 16_000_000
"""A body that is too large is read this far, since a client that is cut off never sees why."""
_PLAIN = punctuation.replace("%", "")


def read_query(query: str) -> dict[str, str]:
    """Stricter than `parse_qsl`, and several times faster. Raises InvalidInputError.

    A repeated name is what an unescaped id looks like, and replacing bad bytes would merge different users.
    """
    fields: dict[str, str] = {}
    is_escaped = "%" in query or "+" in query
    for pair in query.split("&"):
        name, _, value = pair.partition("=")
        if name in fields and name:
            raise InvalidInputError(f"the parameter {name[:50]!r} is given twice")
        try:
            fields[name] = unquote(value.replace("+", " "), errors="strict") if is_escaped else value
        except UnicodeDecodeError:
            raise InvalidInputError(f"the parameter {name[:50]!r} is not UTF-8") from None
    return fields


async def read_body(
    scope: Scope, protocol: HTTPProtocol, *, limit: int = MAX_BODY_BYTES, seconds: float = MAX_BODY_SECONDS
) -> bytes:
    """Raises InvalidInputError, which is a TooLargeError past `limit` bytes."""
    headers = scope.headers
    length = None if headers.get("transfer-encoding") else headers.get("content-length")
    try:
        async with asyncio.timeout(seconds):
            if length is not None and length.isdecimal() and int(length) <= limit:
                return await protocol()
            return await _read_chunks(protocol, limit)
    except TimeoutError:
        raise InvalidInputError(f"the body took longer than {seconds} seconds") from None
    except RuntimeError:  # Granian's error for a client that has gone has no public name.
        raise InvalidInputError("the body broke off") from None


async def _read_chunks(protocol: HTTPProtocol, limit: int) -> bytes:
    chunks, size = [], 0
    async for chunk in protocol:
        size += len(chunk)
        if size <= limit:
            chunks.append(chunk)
        elif size > _DISCARDED_BYTES:
            break
    if size > limit:
        raise TooLargeError(f"the body is larger than {limit} bytes")
    return b"".join(chunks)


@lru_cache(maxsize=4_096)
def header_text(name: str) -> str:
    """Percent-encodes `%`, all but printable ASCII, and spaces if the name begins or ends with one."""
    return quote(name, safe=_PLAIN + " " if name == name.strip(" ") else _PLAIN)


def send_json(protocol: HTTPProtocol, status: int, document: object, *headers: tuple[str, str]) -> None:
    protocol.response_bytes(status, [*JSON_HEADERS, *headers], json.encode(document))
