"""The routes under /v1."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import msgspec
from starlette.concurrency import run_in_threadpool
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from trackstop.config.experiment_file import experiment_of
from trackstop.service.experiments import Experiments
from trackstop.text.audit import audit_trail
from trackstop.web import alerts, messages
from trackstop.web.messages import ApplyOptions, ChangeOptions, DisableOptions, StopOptions
from trackstop_allocator.errors import InvalidInputError

HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}

_Given = TypeVar("_Options", bound=ChangeOptions)


class _NameConvertor(PathConvertor):
    regex = r"[\s\S]+"  # Any text, slashes and line breaks included.


register_url_convertor("name", _NameConvertor())


def json_response(value: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    body = msgspec.json.encode(value) + b"\n"
    return Response(body, status, {**HEADERS, **(headers or {})}, "application/json")


def routes(experiments: Experiments) -> list[Route]:
    """Nothing that GET serves has a suffix after the name, so a name may end in "/stop" or "/audit"."""

    def listing(_: Request) -> Response:
        return json_response(messages.Listing([status.report for status in experiments.overview()]))

    def report(request: Request) -> Response:
        return json_response(experiments.report(request.path_params["name"]))

    def audit(request: Request) -> Response:
        return json_response(audit_trail(experiments.history(request.path_params["name"])))

    async def put(request: Request) -> Response:
        name = request.path_params["name"]
        options = messages.read_options(request, ApplyOptions)
        experiment = experiment_of({"name": name} | await messages.read_object(request))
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
        return json_response(messages.Deletion(request.path_params["name"]))

    async def hook(request: Request) -> Response:
        notification = alerts.read_notification(await messages.read_body(request))
        outcomes = await run_in_threadpool(alerts.obey, experiments, notification, sender=_address(request))
        return json_response(messages.HookAnswer(outcomes))

    def change(verb: str, kind: type[_Given], act: Callable[..., object]) -> Route:
        """`act` takes the experiment's name, and each of the options as a keyword."""

        async def endpoint(request: Request) -> Response:
            name = request.path_params["name"]
            options = messages.read_options(request, kind, await messages.read_object(request))
            keywords = msgspec.structs.asdict(options) | {"by": _actor(request, options.by)}
            await run_in_threadpool(act, name, **keywords)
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
        change("pause", ChangeOptions, experiments.pause),
        change("resume", ChangeOptions, experiments.resume),
        change("stop", StopOptions, experiments.stop),
        change("disable", DisableOptions, experiments.disable),
    ]


def _actor(request: Request, by: str) -> str:
    who = f"{by} through the API" if by else "the API"
    return f"{who}, from {_address(request)}"


def _address(request: Request) -> str:
    return request.client.host if request.client else "an unknown address"
