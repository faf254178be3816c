"""Lets pages of chosen origins call the sidecar from a browser."""

import re
from collections.abc import AsyncIterator, Iterable
from typing import cast

from granian.rsgi import HTTPProtocol, Scope

from trackstop_allocator.errors import InvalidInputError
from trackstop_allocator.http.server import ANSWER_HEADERS, Headers

ANY_ORIGIN = "*"

_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://([a-z0-9._-]+|\[[0-9a-f:.]+\])(:\d{1,5})?")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}
_PREFLIGHT_SECONDS = "7200"  # The longest that Chromium keeps an answer.
_READABLE_HEADERS = ", ".join(("etag", "retry-after", *ANSWER_HEADERS)).lower()


def read_origins(given: Iterable[str]) -> frozenset[str]:
    """The origins as browsers spell them. Commas may separate several. Raises InvalidInputError."""
    origins = set()
    for text in ",".join(given).replace(",", " ").split():
        origin = text.lower().removesuffix("/")
        if origin != ANY_ORIGIN and not _ORIGIN.fullmatch(origin):
            raise InvalidInputError(
                f"--allow-origin takes an origin such as https://shop.example, or *, not {text!r}"
            )
        origins.add(origin.removesuffix(_DEFAULT_PORTS.get(origin.partition(":")[0], "")))
    return frozenset(origins)


def is_allowed(origin: str, origins: frozenset[str]) -> bool:
    return origin in origins or ANY_ORIGIN in origins


def answer_preflight(scope: Scope, protocol: HTTPProtocol, methods: Iterable[str]) -> None:
    """No header means anything to the sidecar, so a page may send whichever it asks for."""
    headers = [
        ("access-control-allow-methods", ", ".join(methods)),
        (
            "access-control-allow-headers",
            scope.headers.get("access-control-request-headers") or "content-type",
        ),
        ("access-control-max-age", _PREFLIGHT_SECONDS),
    ]
    protocol.response_empty(204, headers)


def readable_by(origin: str, protocol: HTTPProtocol) -> HTTPProtocol:
    """The same exchange, with the headers that let a page of `origin` read the response."""
    headers = [
        ("access-control-allow-origin", origin),
        ("access-control-expose-headers", _READABLE_HEADERS),
        ("vary", "origin"),
    ]
    return cast(HTTPProtocol, _WithHeaders(protocol, headers))


class _WithHeaders:
    def __init__(self, protocol: HTTPProtocol, headers: Headers) -> None:
        self._protocol = protocol
        self._headers = headers

    async def __call__(self) -> bytes:
        return await self._protocol()

    def __aiter__(self) -> AsyncIterator[bytes]:
        return cast(AsyncIterator[bytes], aiter(self._protocol))

    def response_bytes(self, status: int, headers: Headers, body: bytes) -> None:
        self._protocol.response_bytes(status, headers + self._headers, body)

    def response_empty(self, status: int, headers: Headers) -> None:
        self._protocol.response_empty(status, headers + self._headers)
