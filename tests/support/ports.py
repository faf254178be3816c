"""Loopback ports that no other test process is given."""

import fcntl
import os
import socket
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

# Below the range that the kernel picks from, so no outgoing connection takes one while its server is down.
_FIRST, _COUNT = 20_000, 12_000
_candidates = (_FIRST + (os.getpid() * 101 + step) % _COUNT for step in range(_COUNT))


@cache
def _claims():
    return (Path(tempfile.gettempdir()) / f"trackstop-test-ports-{os.getuid()}").open("ab")


def free_port():
    """A port that stays this process's until it exits, so a server can stop and come back on it."""
    for port in _candidates:
        try:
            fcntl.lockf(_claims(), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return port
    raise RuntimeError("no free port is left")


@contextmanager
def closed_port():
    """A port that refuses connections: it is bound, so nobody else can listen on it."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]
