"""The routes under /v1."""

from collections.abc import Callable, Mapping
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct
from starlette.concurrency import run_in_threadpool
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from trackstop.config.experiment_file import experiment_of
from trackstop.model.limits import MAX_NAME_LENGTH
from trackstop.service.experiments import Experiments
from trackstop.text.audit import MAX_REASON_LENGTH, audit_trail
from trackstop.web import alerts
from trackstop_allocator.errors import InvalidInputError

MAX_BODY_BYTES = 8_000_000
"""Room for one notification that groups thousands of alerts."""

_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class _NameConvertor(PathConvertor):
    regex = r"[\s\S]+"  # Any text, slashes and line breaks included.


register_url_convertor("name", _NameConvertor())


class _Change(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A misspelt `serve` must not quietly serve the control, so unknown fields are refused."""

    by: Annotated[str, Meta(max_length=MAX_NAME_LENGTH)] = ""
    reason: Annotated[str, Meta(max_length=MAX_REASON_LENGTH)] = ""


class _Stop(_Change, frozen=True, kw_only=True):
    serve: str | None = None


class _Disable(_Change, frozen=True, kw_only=True):
    arm: str


class _Apply(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    by: Annotated[str, Meta(max_length=MAX_NAME_LENGTH)] = ""
    dry_run: bool = False


_Fields = TypeVar("_Fields", bound=Struct)
_Options = TypeVar("_Options", bound=_Change)


def json_response(value: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    body = msgspec.json.encode(value) + b"\n"
    return Response(body, status, {**_HEADERS, **(headers or {})}, "application/json")


def routes(experiments: Experiments) -> list[Route]:
    """Nothing that GET serves has a suffix after the name, so a name may end in "/stop" or "/audit"."""

    def listing(_: Request) -> Response:
        return json_response({"experiments": [standing.report for standing in experiments.overview()]})

    def report(request: Request) -> Response:
        return json_response(experiments.report(request.path_params["name"]))

    def audit(request: Request) -> Response:
        return json_response(audit_trail(experiments.history(request.path_params["name"])))

    async def put(request: Request) -> Response:
        name = request.path_params["name"]
        options = _convert(_query(request, {}), _Apply)
        experiment = experiment_of({"name": name} | _json_object(await _body(request)))
        if experiment.name != name:
            raise InvalidInputError(f"name: the file has {experiment.name!r}, but the URL has {name!r}")
        if options.dry_run:
            return json_response(await run_in_threadpool(experiments.preview, experiment))
        await run_in_threadpool(experiments.apply, experiment, by=_actor(request, options.by))
        return json_response(await run_in_threadpool(experiments.report, name))

    def delete(request: Request) -> Response:
        if request.query_params:
            raise InvalidInputError("DELETE takes no options")
        experiments.delete(request.path_params["name"])
        return json_response({"deleted": request.path_params["name"]})

    async def hook(request: Request) -> Response:
        notification = alerts.read_notification(await _body(request))
        outcomes = await run_in_threadpool(alerts.obey, experiments, notification, sender=_address(request))
        return json_response({"alerts": outcomes})

    def change(verb: str, kind: type[_Options], act: Callable[[str, _Options, str], object]) -> Route:
        async def endpoint(request: Request) -> Response:
            name = request.path_params["name"]
            options = await _options(request, kind)
            await run_in_threadpool(act, name, options, _actor(request, options.by))
            return json_response(await run_in_threadpool(experiments.report, name))

        return Route(f"/v1/experiments/{{name:name}}/{verb}", endpoint, methods=["POST"])

    return [
        Route("/v1/experiments", listing),
        Route("/v1/experiments/", listing),
        Route("/v1/experiments/{name:name}", report),
        Route("/v1/experiments/{name:name}", put, methods=["PUT"]),
        Route("/v1/experiments/{name:name}", delete, methods=["DELETE"]),
        Route("/v1/audit/{name:name}", audit),
        Route("/v1/hooks/alerts", hook, methods=["POST"]),
        change("pause", _Change, lambda name, given, by: experiments.pause(name, by=by, reason=given.reason)),
        change(
            "resume", _Change, lambda name, given, by: experiments.resume(name, by=by, reason=given.reason)
        ),
        change(
            "stop",
            _Stop,
            lambda name, given, by: experiments.stop(name, serve=given.serve, by=by, reason=given.reason),
        ),
        change(
            "disable",
            _Disable,
            lambda name, given, by: experiments.disable(name, given.arm, by=by, reason=given.reason),
        ),
    ]


async def _options(request: Request, kind: type[_Options]) -> _Options:
    """From the query and from a JSON body of any content type, since `curl -d` calls it a form."""
    return _convert(_query(request, _json_object(await _body(request))), kind)


def _json_object(body: bytes) -> dict[str, object]:
    try:
        return msgspec.json.decode(body, type=dict[str, object]) if body.strip() else {}
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InvalidInputError(f"the body must be empty or a JSON object: {error}") from None


def _query(request: Request, fields: dict[str, object]) -> dict[str, object]:
    """`fields`, with the query's added."""
    for key, value in request.query_params.multi_items():
        if fields.setdefault(key, value) != value:
            raise InvalidInputError(f"{key!r} is given twice, with different values")
    return fields


def _convert(fields: dict[str, object], kind: type[_Fields]) -> _Fields:
    try:
        return msgspec.convert(fields, kind, strict=kind is not _Apply)
    except msgspec.ValidationError as error:
        raise InvalidInputError(f"{error}; the options are {', '.join(kind.__struct_fields__)}") from None


def _actor(request: Request, by: str) -> str:
    who = f"{by} through the API" if by else "the API"
    return f"{who}, from {_address(request)}"


async def _body(request: Request) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY_BYTES:
            raise HTTPException(413, f"a body may have at most {MAX_BODY_BYTES} bytes")
    return bytes(body)


def _address(request: Request) -> str:
    return request.client.host if request.client else "an unknown address"
