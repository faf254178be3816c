"""The sidecar's routes, as an RSGI application."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import lru_cache
from time import perf_counter
from typing import NamedTuple

from granian.rsgi import HTTPProtocol, Scope
from msgspec import Struct, json

from trackstop_allocator.assignment import Assignment
from trackstop_allocator.engine import Engine, wait_async
from trackstop_allocator.errors import (
    InvalidInputError,
    TooLargeError,
    UnavailableError,
    UnknownExperimentError,
)
from trackstop_allocator.events import MAX_LIST_BYTES, BadEventError, read_records
from trackstop_allocator.http import cors, ofrep, openapi
from trackstop_allocator.http.metrics import CONTENT_TYPE, Metrics
from trackstop_allocator.http.server import (
    JSON_HEADERS,
    Headers,
    header_text,
    read_body,
    read_query,
    send_json,
)
from trackstop_allocator.plans.gates import Texts

MAX_VALUE_HEADER_LENGTH = 2_000
"""Proxies refuse an answer with long headers: nginx, by default, past 4 KiB in all."""

_ASSIGN = "/v1/assign"
_READING = ("GET", "HEAD")

_encode = json.Encoder().encode

_COVARIATE = "covariate."
_ATTRIBUTE = "attribute."
_SWITCH = {"true": True, "1": True, "false": False, "0": False}
_MOST_REMEMBERED = 2_048
_LONGEST_REMEMBERED = 500

_EVENTS_PATH = "/v1/events"
_EVENTS_SECONDS = 10  # A phone may be slow to send a long list.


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
        accept = _Events(engine, self._metrics, origins).accept if accept_events else self._no_events
        self._routes = {
            _ASSIGN: _Route(_READING, self._assign, for_browsers=True),
            ofrep.PATH: _Route(("POST",), ofrep.Ofrep(engine, self._metrics).evaluate, for_browsers=True),
            _EVENTS_PATH: _Route(("POST",), accept, for_browsers=True),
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
                wanted.experiment,
                user,
                wanted.segment,
                wanted.token,
                wanted.expose,
                wanted.covariates,
                wanted.attributes,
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
            metrics.requests[answer.experiment] += 1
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


class Wanted(Struct, frozen=True, gc=False):
    experiment: str
    segment: str | None
    token: str | None
    expose: bool
    covariates: dict[str, str] | None
    attributes: Texts | None = None


_remembered: dict[tuple[str, str], Wanted] = {}
"""By the text before the user and after it."""


def read_assign_query(text: str) -> tuple[str, Wanted]:
    """The user, and the other parameters. Raises InvalidInputError.

    Queries mostly differ in the user alone, so the rest is read only once.
    """
    before, has_user, rest = f"&{text}".partition("&user=")
    user, _, after = rest.partition("&")
    wanted = _remembered.get((before, after))
    if wanted and has_user and "%" not in user and "+" not in user:
        return user, wanted
    user, wanted = _read_afresh(text)
    if has_user and wanted.token is None and not wanted.covariates and len(text) <= _LONGEST_REMEMBERED:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[before, after] = wanted
    return user, wanted


def _read_afresh(text: str) -> tuple[str, Wanted]:
    query = read_query(text)
    experiment, user = query.get("experiment"), query.get("user")
    if not experiment or user is None:
        raise InvalidInputError(f"the {'user' if experiment else 'experiment'} parameter is missing")
    if (expose := _SWITCH.get(query.get("expose", "true").lower())) is None:
        raise InvalidInputError("the expose parameter must be true or false")
    covariates = _under(_COVARIATE, query) if _COVARIATE in text else None
    attributes = Texts(_under(_ATTRIBUTE, query)) if _ATTRIBUTE in text else None
    return user, Wanted(experiment, query.get("segment"), query.get("token"), expose, covariates, attributes)


def _under(prefix: str, query: dict[str, str]) -> dict[str, str]:
    return {name.removeprefix(prefix): text for name, text in query.items() if name.startswith(prefix)}


class _Events:
    """POST /v1/events: native events to Kafka, for an app that has no Kafka client."""

    def __init__(self, engine: Engine, metrics: Metrics, origins: frozenset[str]) -> None:
        self._engine = engine
        self._metrics = metrics
        self._origins = origins

    async def accept(self, scope: Scope, protocol: HTTPProtocol) -> None:
        # A browser sends a plain-text POST without asking first, so any page could otherwise add events.
        origin = scope.headers.get("origin")
        if origin is not None and not cors.is_allowed(origin, self._origins):
            self._metrics.refuse(protocol, 403, f"pages of {origin[:200]!r} need --allow-origin")
            return
        if (scope.headers.get("content-encoding") or "identity") != "identity":
            self._metrics.refuse(protocol, 415, "the body must not be compressed")
            return
        try:
            body = await read_body(scope, protocol, limit=MAX_LIST_BYTES, seconds=_EVENTS_SECONDS)
            records = read_records(body)
            await asyncio.wrap_future(self._engine.send(records))
        except BadEventError as error:
            self._metrics.errors[400] += 1
            send_json(protocol, 400, {"error": str(error), "index": error.index})
        except InvalidInputError as error:
            self._metrics.refuse(protocol, 413 if isinstance(error, TooLargeError) else 400, error)
        except UnavailableError as error:
            self._metrics.refuse(protocol, 503, error, ("retry-after", "1"))
        else:
            send_json(protocol, 202, {"accepted": len(records)})
