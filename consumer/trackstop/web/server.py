"""Serves the API, the page and /metrics in a thread of the consumer's process."""

import errno
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import structlog
import uvicorn

from trackstop.service.experiments import Experiments
from trackstop.service.health import Health
from trackstop.web.app import create_app
from trackstop.web.guard import Access, is_loopback
from trackstop_allocator.errors import InvalidInputError

_DRAIN_SECONDS = 3
_log = structlog.get_logger()


@contextmanager
def serve(
    experiments: Experiments,
    health: Health,
    *,
    host: str,
    port: int,
    token: str | None,
    private: bool = False,
) -> Iterator[str]:
    """Serve until the block ends, and yield the base URL. Port 0 takes any free port.

    With `private`, reading needs the token too. Raises InvalidInputError if the address cannot be bound.
    """
    # A token that comes from a file usually ends in a newline, which no header can carry.
    token = (token or "").strip() or None
    if private and not token:
        raise InvalidInputError("--private needs a token: set TRACKSTOP_API_TOKEN or --api-token")
    with _listen(host, port) as listener:
        address, port = listener.getsockname()[:2]
        access = Access(token=token, loopback=is_loopback(address), private=private)
        if not access.token and not access.loopback:
            _log.warning("the API refuses changes on this address until TRACKSTOP_API_TOKEN is set")
        server = uvicorn.Server(
            uvicorn.Config(
                create_app(experiments, health, access),
                loop="asyncio",
                ws="none",
                lifespan="off",
                log_config=None,
                log_level="critical",
                access_log=False,
                proxy_headers=False,
                server_header=False,
                timeout_graceful_shutdown=_DRAIN_SECONDS,
            )
        )
        server.config.load()
        thread = threading.Thread(target=server.run, args=([listener],), name="web-server", daemon=True)
        thread.start()
        try:
            yield f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}"
        finally:
            server.should_exit = True
            thread.join(_DRAIN_SECONDS + 1)


def _listen(host: str, port: int) -> socket.socket:
    """Binds in the caller's thread, so that a failure is the caller's error and early requests queue."""
    if port not in range(65_536):
        raise InvalidInputError(f"--port must be from 0 to 65535, not {port}")
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    except (socket.gaierror, UnicodeError):
        raise InvalidInputError(f"cannot listen on {host!r}: there is no such address") from None
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    try:
        listener = socket.create_server(address, family=family, backlog=512)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        if error.errno == errno.EADDRINUSE:
            cause = "the port is in use; choose another with --port"
        raise InvalidInputError(f"cannot listen on {host}:{port}: {cause}") from None
    # Connections inherit it. Without it, a body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
