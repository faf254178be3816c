"""HTTP without the routes: serves an RSGI application, and reads and writes its messages within limits.

It is one process, so there is no worker to outlive it or to sum over.
"""

import asyncio
import gc
import logging
import signal
import socket
from functools import lru_cache
from string import punctuation
from urllib.parse import quote, unquote

import uvloop
from granian.constants import HTTPModes
from granian.http import HTTP1Settings
from granian.log import LogLevels
from granian.rsgi import HTTPProtocol, Scope
from granian.server.embed import Server
from msgspec import json

from trackstop_allocator.background import log
from trackstop_allocator.errors import InvalidInputError, TooLargeError, UnavailableError

MAX_CONNECTIONS = 8_192
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
"""At Python's default, a few dozen waiting requests set off a collection that finds nothing."""

MAX_HEAD_BYTES = 65_536
MAX_BODY_BYTES = 65_536
MAX_BODY_SECONDS = 2
_DRAIN_SECONDS = MAX_BODY_SECONDS + 2

Headers = list[tuple[str, str]]

JSON_HEADERS: Headers = [("content-type", "application/json"), ("cache-control", "no-store")]
ANSWER_HEADERS = tuple(
    f"X-Trackstop-{name}" for name in ("Arm", "Epoch", "In-Experiment", "Reason", "Segment", "Token", "Value")
)

_DISCARDED_BYTES = 16_000_000
"""A body that is too large is read this far, since a client that is cut off never sees why."""
_PLAIN = punctuation.replace("%", "")


def find_address(host: str, port: int) -> tuple[str, int]:
    """The numeric address to listen on; port 0 picks a free one. Raises InvalidInputError.

    Granian sets SO_REUSEPORT, so by itself it would quietly share a port with another sidecar.
    """
    try:
        choices = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        with socket.create_server(address, family=family) as trial:
            return trial.getsockname()[0], trial.getsockname()[1]
    except (OSError, UnicodeError) as error:
        raise InvalidInputError(f"cannot listen on {host!r}, port {port}: {error}") from None


def serve(app: object, host: str, port: int) -> None:
    """Blocks until SIGTERM or SIGINT, and then lets requests under way finish."""
    gc.freeze()  # A full collection would walk every imported module, in the middle of somebody's request.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    uvloop.run(_serve(app, host, port))


async def _serve(app: object, host: str, port: int) -> None:
    server = Server(
        app,
        address=host,
        port=port,
        http=HTTPModes.http1,
        websockets=False,
        backlog=MAX_CONNECTIONS,
        http1_settings=HTTP1Settings(max_buffer_size=MAX_HEAD_BYTES),
        log_level=LogLevels.error,
    )
    logging.getLogger("_granian").handlers = [_Forward()]
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    serving = asyncio.create_task(server.serve())
    serving.add_done_callback(lambda _: stopping.set())
    log(logging.INFO, "the allocator starts to serve", host=host, port=port)
    await stopping.wait()
    if serving.done():
        raise UnavailableError(f"the server on {host}, port {port} has ended: {serving.exception()}")
    server.stop()  # type: ignore[no-untyped-call]
    await asyncio.wait([serving], timeout=_DRAIN_SECONDS)


class _Forward(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log(record.levelno, record.getMessage(), exc_info=record.exc_info)


def read_query(query: str) -> dict[str, str]:
    """Stricter than `parse_qsl`, and several times faster. Raises InvalidInputError.

    A repeated name is what an unescaped id looks like, and replacing bad bytes would merge different users.
    """
    fields: dict[str, str] = {}
    is_escaped = "%" in query or "+" in query
    for pair in query.split("&"):
        name, _, value = pair.partition("=")
        if is_escaped:  # The name of an attribute or a covariate may need escapes too.
            name = unquote(name.replace("+", " "))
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
