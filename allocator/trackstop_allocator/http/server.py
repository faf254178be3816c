"""Serves an RSGI application from this one process, so there is no worker to outlive it or to sum over."""

import asyncio
import gc
import logging
import signal
import socket

import uvloop
from granian.constants import HTTPModes
from granian.http import HTTP1Settings
from granian.log import LogLevels
from granian.server.embed import Server

from trackstop_allocator.background import log
from trackstop_allocator.errors import InvalidInputError, UnavailableError
from trackstop_allocator.http.messages import MAX_BODY_SECONDS, MAX_HEAD_BYTES

MAX_CONNECTIONS = 8_192
_DRAIN_SECONDS = MAX_BODY_SECONDS + 2
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
"""At Python's default, a few dozen waiting requests set off a collection that finds nothing."""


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
