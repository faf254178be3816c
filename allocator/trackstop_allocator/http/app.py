"""The sidecar's routes, as an RSGI application."""

from collections.abc import Awaitable, Callable
from functools import lru_cache
from time import perf_counter
from typing import NamedTuple

from granian.rsgi import HTTPProtocol, Scope
from msgspec import json

from trackstop_allocator.assignment import Assignment
from trackstop_allocator.engine import Engine
from trackstop_allocator.errors import InvalidInputError, UnavailableError, UnknownExperimentError
from trackstop_allocator.http import cors, ofrep, openapi
from trackstop_allocator.http.assign_query import read_assign_query
from trackstop_allocator.http.events import EVENTS_PATH, Events
from trackstop_allocator.http.messages import JSON_HEADERS, Headers, header_text, send_json
from trackstop_allocator.http.metrics import CONTENT_TYPE, Metrics
from trackstop_allocator.waiting import wait_async

MAX_VALUE_HEADER_LENGTH = 2_000
"""Proxies refuse an answer with long headers: nginx, by default, past 4 KiB in all."""

_ASSIGN = "/v1/assign"
_READING = ("GET", "HEAD")

_encode = json.Encoder().encode


class _Route(NamedTuple):
    methods: tuple[str, ...]
    handle: Callable[[Scope, HTTPProtocol], Awaitable[None]]
    for_browsers: bool = False


class App:
    def __init__(
        self, engine: Engine, *, accept_events: bool = False, origins: frozenset[str] = frozenset()
    ) -> None:
        """`origins` are those whose pages may call it, from `cors.read_origins`."""
        self._engine = engine
        self._metrics = Metrics(engine)
        self._origins = origins
        accept = Events(engine, self._metrics, origins).accept if accept_events else self._no_events
        self._routes = {
            _ASSIGN: _Route(_READING, self._assign, for_browsers=True),
            ofrep.PATH: _Route(("POST",), ofrep.Ofrep(engine, self._metrics).evaluate, for_browsers=True),
            EVENTS_PATH: _Route(("POST",), accept, for_browsers=True),
            "/openapi.json": _Route(_READING, self._describe, for_browsers=True),
            "/metrics": _Route(_READING, self._show_metrics),
            "/healthz": _Route(_READING, self._probe),
            "/readyz": _Route(_READING, self._probe),
        }

    def __rsgi__(self, scope: Scope, protocol: HTTPProtocol) -> Awaitable[None]:
        if scope.path == _ASSIGN and scope.method == "GET" and not self._origins:
            return self._assign(scope, protocol, is_get=True)
        return self._route(scope, protocol)

    async def _route(self, scope: Scope, protocol: HTTPProtocol) -> None:
        path = scope.path
        route = self._routes.get(ofrep.PATH if path.startswith(f"{ofrep.PATH}/") else path)
        if route is None:
            self._metrics.refuse(protocol, 404, "there is no such route; /openapi.json lists them")
            return
        origin = scope.headers.get("origin") if self._origins and route.for_browsers else None
        if origin is not None and cors.is_allowed(origin, self._origins):
            protocol = cors.readable_by(origin, protocol)
            if scope.method == "OPTIONS":
                cors.answer_preflight(scope, protocol, route.methods)
                return
        if scope.method in route.methods:
            await route.handle(scope, protocol)
        else:
            self._metrics.refuse(
                protocol, 405, f"use {route.methods[0]}", ("allow", ", ".join(route.methods))
            )

    async def _assign(self, scope: Scope, protocol: HTTPProtocol, *, is_get: bool = False) -> None:
        """`is_get` saves the usual request a second reading of its method."""
        began = perf_counter()
        metrics = self._metrics
        try:
            user, wanted = read_assign_query(scope.query_string)
            step = self._engine.begin(
                wanted.experiment, user, wanted.segment, wanted.token, wanted.expose, wanted.covariates
            )
        except InvalidInputError as error:
            metrics.refuse(protocol, 400, error)
        except UnknownExperimentError as error:
            metrics.refuse(protocol, 404, error)
        except UnavailableError as error:
            metrics.refuse(protocol, 503, error)
        else:
            answer = step if isinstance(step, Assignment) else await wait_async(self._engine, step)
            headers = _arm_headers(answer.arm) if is_get or scope.method == "GET" else _all_headers(answer)
            protocol.response_bytes(200, headers, _encode(answer))
            metrics.answers[answer.reason] += 1
            metrics.observe(perf_counter() - began)

    async def _no_events(self, _: Scope, protocol: HTTPProtocol) -> None:
        self._metrics.refuse(protocol, 404, "this sidecar takes no events; start it with --accept-events")

    async def _describe(self, _: Scope, protocol: HTTPProtocol) -> None:
        send_json(protocol, 200, openapi.description())

    async def _show_metrics(self, _: Scope, protocol: HTTPProtocol) -> None:
        protocol.response_bytes(200, [("content-type", CONTENT_TYPE)], self._metrics.render())

    async def _probe(self, scope: Scope, protocol: HTTPProtocol) -> None:
        """Once there are plans, no outage of Redis or Kafka fails a probe: the sidecar still answers."""
        try:
            if not all(thread.is_alive() for thread in self._engine.threads()):
                raise UnavailableError("a background thread has ended")
            if scope.path == "/readyz":
                self._engine.require_plans()
        except UnavailableError as error:
            send_json(protocol, 503, {"error": str(error)})
        else:
            send_json(protocol, 200, {"status": "ok"})


@lru_cache(maxsize=4_096)
def _arm_headers(arm: str) -> Headers:
    return [*JSON_HEADERS, ("x-trackstop-arm", header_text(arm))]


def _all_headers(answer: Assignment) -> Headers:
    """For proxies, which read no body."""
    headers = [
        *_arm_headers(answer.arm),
        ("x-trackstop-epoch", str(answer.epoch)),
        ("x-trackstop-in-experiment", "true" if answer.in_experiment else "false"),
        ("x-trackstop-reason", answer.reason),
    ]
    if answer.segment is not None:
        headers.append(("x-trackstop-segment", header_text(answer.segment)))
    if answer.token is not None:
        headers.append(("x-trackstop-token", answer.token))
    if answer.value is not None:
        value = header_text(_encode(answer.value).decode())
        if len(value) <= MAX_VALUE_HEADER_LENGTH:
            headers.append(("x-trackstop-value", value))
    return headers
