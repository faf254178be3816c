"""The sidecar's own server around a handler that does nothing: `python -m ... PORT`."""

import sys

from granian.rsgi import HTTPProtocol, Scope

from trackstop_allocator.http.server import serve


async def app(_: Scope, protocol: HTTPProtocol) -> None:
    protocol.response_bytes(200, [("content-type", "application/json")], b"{}")


if __name__ == "__main__":
    serve(app, "127.0.0.1", int(sys.argv[1]))
