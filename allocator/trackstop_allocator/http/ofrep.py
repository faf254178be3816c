"""The OpenFeature Remote Evaluation Protocol 0.3.0: a flag is an experiment, and a variant is an arm."""

import asyncio
from time import perf_counter
from typing import Any

from granian.rsgi import HTTPProtocol, Scope
from msgspec import DecodeError, Struct, ValidationError, convert, field, json
from xxhash import xxh3_64_hexdigest

from trackstop_allocator.assignment import Assignment
from trackstop_allocator.common.fields import user_text
from trackstop_allocator.engine import Engine, wait_async
from trackstop_allocator.errors import InvalidInputError, UnavailableError, UnknownExperimentError
from trackstop_allocator.http.metrics import Metrics
from trackstop_allocator.http.server import JSON_HEADERS, read_body, send_json

PATH = "/ofrep/v1/evaluate/flags"

_REASONS = {
    "forced": "TARGETING_MATCH",
    **dict.fromkeys(("redis_unavailable", "stale_plan", "unsupported_plan"), "UNKNOWN"),
}
"""Outside the experiment; any other is STATIC. On DISABLED, Go's provider would throw the value away."""

_decode = json.Decoder(float_hook=float).decode  # A number out of range must not fail the request.


class _Context(Struct):
    user: Any = field(default=None, name="targetingKey")
    segment: str | int | bool | None = None
    token: str | None = field(default=None, name="trackstopToken")
    expose: bool = field(default=True, name="trackstopExpose")
    covariates: dict[str, Any] | None = field(default=None, name="trackstopCovariates")
    attributes: Any = None
    """The whole context, set once it is read."""


class _Request(Struct):
    context: _Context = field(default_factory=_Context)


class _Failure(Exception):
    def __init__(self, status: int, code: str, details: object) -> None:
        self.status = status
        self.document = {"errorCode": code, "errorDetails": str(details)}


class Ofrep:
    def __init__(self, engine: Engine, metrics: Metrics) -> None:
        self._engine = engine
        self._metrics = metrics

    async def evaluate(self, scope: Scope, protocol: HTTPProtocol) -> None:
        began = perf_counter()
        key = scope.path[len(PATH) + 1 :]
        try:
            context = await _read_context(scope, protocol)
            if key:
                send_json(protocol, 200, await self._one(key, context, expose=context.expose))
                self._metrics.requests[key] += 1
            else:
                _send_unless_held(scope, protocol, json.encode({"flags": await self._all(context)}))
        except _Failure as failure:
            self._metrics.errors[failure.status] += 1
            send_json(protocol, failure.status, ({"key": key} if key else {}) | failure.document)
        self._metrics.observe(perf_counter() - began)

    async def _one(self, key: str, context: _Context, *, expose: bool) -> dict[str, object]:
        try:
            step = self._engine.begin(
                key,
                context.user,
                context.segment,
                context.token,
                expose,
                context.covariates,
                context.attributes,
            )
        except UnknownExperimentError as error:
            raise _Failure(404, "FLAG_NOT_FOUND", error) from None
        except UnavailableError as error:
            raise _Failure(500, "GENERAL", error) from None
        answer = step if isinstance(step, Assignment) else await wait_async(self._engine, step)
        self._metrics.answers[answer.reason] += 1
        return _evaluation(answer)

    async def _all(self, context: _Context) -> list[dict[str, object]]:
        """Fetching every flag shows the user none of them, so no exposure is published."""
        try:
            self._engine.require_plans()
        except UnavailableError as error:
            raise _Failure(500, "GENERAL", error) from None
        context.token = None  # A token holds for one experiment.
        keys = sorted({*self._engine.plan_cache.routes, *self._engine.plan_cache.unreadable})
        return await asyncio.gather(*(self._one_of_all(key, context) for key in keys))

    async def _one_of_all(self, key: str, context: _Context) -> dict[str, object]:
        try:
            return await self._one(key, context, expose=False)
        except _Failure as failure:
            return {"key": key, **failure.document, "errorCode": "GENERAL"}


async def _read_context(scope: Scope, protocol: HTTPProtocol) -> _Context:
    try:
        document = _decode(await read_body(scope, protocol))
        context = convert(document, _Request).context
        if context.user is None or context.user == "":
            raise _Failure(400, "TARGETING_KEY_MISSING", "the context has no targetingKey")
        context.user, context.attributes = user_text(context.user), document["context"]
    except (ValidationError, InvalidInputError) as error:
        raise _Failure(400, "INVALID_CONTEXT", error) from None
    except (DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise _Failure(400, "PARSE_ERROR", f"the body cannot be read as JSON: {error}") from None
    return context


def _evaluation(answer: Assignment) -> dict[str, object]:
    metadata = {
        "in_experiment": answer.in_experiment,
        "reason": answer.reason,
        "epoch": answer.epoch,
        "segment": answer.segment,
        "token": answer.token,
    }
    return {
        "key": answer.experiment,
        "value": answer.arm if answer.value is None else answer.value,
        "variant": answer.arm,
        "reason": "SPLIT" if answer.in_experiment else _REASONS.get(answer.reason, "STATIC"),
        "metadata": {name: value for name, value in metadata.items() if value is not None},
    }


def _send_unless_held(scope: Scope, protocol: HTTPProtocol, body: bytes) -> None:
    tag = xxh3_64_hexdigest(body)
    etag = ("etag", f'"{tag}"')
    held = scope.headers.get("if-none-match") or ""
    if tag in (each.strip().removeprefix("W/").strip('"') for each in held.split(",")):
        protocol.response_empty(304, [etag])
    else:
        protocol.response_bytes(200, [*JSON_HEADERS, etag], body)
