"""The sidecar's routes, as an RSGI application."""

from functools import lru_cache
from time import perf_counter

from granian.rsgi import HTTPProtocol, Scope
from msgspec import json

from trackstop_allocator.assignment import Assignment
from trackstop_allocator.engine import Engine
from trackstop_allocator.errors import InvalidInputError, UnavailableError, UnknownExperimentError
from trackstop_allocator.http import ofrep
from trackstop_allocator.http.messages import JSON_HEADERS, Headers, header_text, read_query, send_json
from trackstop_allocator.http.metrics import CONTENT_TYPE, Metrics
from trackstop_allocator.waiting import wait_async

_SWITCH = {"true": True, "1": True, "false": False, "0": False}
_READING = ("GET", "HEAD")

_encode = json.Encoder().encode


class App:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._metrics = Metrics(engine)
        self._ofrep = ofrep.Ofrep(engine, self._metrics)

    async def __rsgi__(self, scope: Scope, protocol: HTTPProtocol) -> None:
        method = scope.method
        if scope.path != "/v1/assign" or method not in _READING:
            await self._other(scope, protocol)
            return
        began = perf_counter()
        try:
            query = read_query(scope.query_string)
            experiment, user = query.get("experiment"), query.get("user")
            if not experiment or user is None:
                raise InvalidInputError(f"the {'user' if experiment else 'experiment'} parameter is missing")
            if (expose := _SWITCH.get(query["expose"].lower()) if "expose" in query else True) is None:
                raise InvalidInputError("the expose parameter must be true or false")
            step = self._engine.begin(experiment, user, query.get("segment"), query.get("token"), expose)
        except InvalidInputError as error:
            self._refuse(protocol, 400, error)
        except UnknownExperimentError as error:
            self._refuse(protocol, 404, error)
        except UnavailableError as error:
            self._refuse(protocol, 503, error)
        else:
            answer = step if isinstance(step, Assignment) else await wait_async(self._engine, step)
            headers = _arm_headers(answer.arm) if method == "GET" else _all_headers(answer)
            protocol.response_bytes(200, headers, _encode(answer))
            self._metrics.answers[answer.reason] += 1
            self._metrics.observe(perf_counter() - began)

    async def _other(self, scope: Scope, protocol: HTTPProtocol) -> None:
        path = scope.path
        is_ofrep = f"{path}/".startswith(f"{ofrep.PATH}/")
        allowed = ("POST",) if is_ofrep else _READING
        if not is_ofrep and path not in ("/v1/assign", "/metrics", "/healthz", "/readyz"):
            self._refuse(protocol, 404, "there is no such route; try /v1/assign?experiment=NAME&user=ID")
        elif scope.method not in allowed:
            self._refuse(protocol, 405, f"use {allowed[0]}", ("allow", ", ".join(allowed)))
        elif is_ofrep:
            began = perf_counter()
            await self._ofrep.evaluate(scope, protocol)
            self._metrics.observe(perf_counter() - began)
        elif path == "/metrics":
            protocol.response_bytes(200, [("content-type", CONTENT_TYPE)], self._metrics.render())
        else:
            self._probe(protocol, needs_plans=path == "/readyz")

    def _probe(self, protocol: HTTPProtocol, *, needs_plans: bool) -> None:
        """Redis being away fails neither probe once there are plans: the sidecar still answers."""
        try:
            if not all(thread.is_alive() for thread in self._engine.threads()):
                raise UnavailableError("a background thread has ended")
            if needs_plans:
                self._engine.require_plans()
        except UnavailableError as error:
            send_json(protocol, 503, {"error": str(error)})
        else:
            send_json(protocol, 200, {"status": "ok"})

    def _refuse(self, protocol: HTTPProtocol, status: int, cause: object, *headers: tuple[str, str]) -> None:
        self._metrics.errors[status] += 1
        send_json(protocol, status, {"error": str(cause)}, *headers)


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
    return headers
