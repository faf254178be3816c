"""Two kinds of load: as much as the server takes, and a fixed rate whatever it does."""

import gc
import re
import select
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from tests.support.tools import require_tool

_CONNECTIONS = 64


def flood(port: int, path: str, *, users: int, seconds: int) -> tuple[int, float]:
    """How many requests were answered, and how many a second."""
    return _run_wrk("visitors.lua", f"http://127.0.0.1:{port}", [path, str(users)], seconds=seconds)


def flood_with_body(port: int, path: str, body: str, *, seconds: int) -> float:
    """How many POST requests were answered a second."""
    return _run_wrk("post.lua", f"http://127.0.0.1:{port}{path}", [body], seconds=seconds)[1]


def _run_wrk(script_name: str, url: str, arguments: list[str], *, seconds: int) -> tuple[int, float]:
    script = Path(__file__).with_name(script_name)
    options = ["-t1", f"-c{_CONNECTIONS}", f"-d{seconds}s", "-s", str(script)]
    command = [require_tool("wrk"), *options, url, "--", *arguments]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = re.search(r"(\d+) requests in.*Requests/sec:\s*([\d.]+)", output, re.DOTALL)
    if not found or "Non-2xx" in output or "Socket errors" in output:
        raise SystemExit(f"some requests failed:\n{output}")
    return int(found[1]), float(found[2])


def pace(port: int, paths: Sequence[str], *, rate: float) -> list[float]:
    """Each request's seconds from when it was *due* to its answer, so that a stall counts in full."""
    requests = [f"GET {path} HTTP/1.1\r\nHost: sidecar\r\n\r\n".encode() for path in paths]
    idle = [socket.create_connection(("127.0.0.1", port)) for _ in range(_CONNECTIONS)]
    busy: dict[socket.socket, float] = {}
    latencies: list[float] = []
    gc.disable()
    try:
        start, sent = time.perf_counter() + 0.1, 0
        while len(latencies) < len(requests):
            due = start + sent / rate
            can_send = sent < len(requests) and bool(idle)
            if can_send and time.perf_counter() >= due:
                connection = idle.pop()
                connection.sendall(requests[sent])
                busy[connection], sent = due, sent + 1
                continue
            timeout = max(0, due - time.perf_counter()) if can_send else 10
            for connection in select.select(busy, [], [], timeout)[0]:
                response = connection.recv(4_096)
                latencies.append(time.perf_counter() - busy.pop(connection))
                if not (response.startswith(b"HTTP/1.1 200") and response.endswith(b"}")):
                    raise SystemExit(f"a request failed: {response!r}")
                idle.append(connection)
    finally:
        gc.enable()
        for connection in (*idle, *busy):
            connection.close()
    return latencies
