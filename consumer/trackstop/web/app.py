"""The consumer's HTTP application: its routes, the guard before them and the errors after them."""

import structlog
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from trackstop.service.experiments import Experiments
from trackstop.service.health import Health
from trackstop.web import api, metrics, openapi, page
from trackstop.web.guard import Access
from trackstop.web.messages import Problem
from trackstop_allocator.errors import (
    InvalidInputError,
    RefusedError,
    TrackstopError,
    UnknownExperimentError,
)

_STATUSES = {InvalidInputError: 400, UnknownExperimentError: 404, RefusedError: 409}
_log = structlog.get_logger()


def create_app(experiments: Experiments, health: Health, access: Access) -> Starlette:
    """Plain handlers run in threads. The probes are coroutines, so that a hung Redis cannot starve them."""

    async def healthz(_: Request) -> Response:
        return PlainTextResponse("ok\n") if health.alive() else PlainTextResponse("stuck\n", 503)

    async def readyz(_: Request) -> Response:
        problems = health.problems()
        return PlainTextResponse("\n".join(problems or ["ok"]) + "\n", 503 if problems else 200)

    async def scrape(_: Request) -> Response:
        return Response(await metrics.exposition(experiments, health), media_type=metrics.CONTENT_TYPE)

    def home(request: Request) -> Response:
        try:
            html = page.render_live(experiments.overview(), request.query_params, experiments.clock())
        except TrackstopError as error:
            return HTMLResponse(page.render_problem(str(error)), _status_of(error), api.HEADERS)
        return HTMLResponse(html, headers=api.HEADERS)

    app = Starlette(
        routes=[
            Route("/", home),
            Route("/metrics", scrape),
            Route("/healthz", healthz),
            Route("/readyz", readyz),
            Route("/openapi.json", lambda _: api.json_response(openapi.document(private=access.private))),
            *api.routes(experiments),
        ],
        middleware=[Middleware(_Guarded, access), Middleware(GZipMiddleware, compresslevel=1)],
        exception_handlers={HTTPException: _error, TrackstopError: _error, Exception: _error},
    )
    app.router.redirect_slashes = False  # A trailing slash may be part of a name.
    return app


class _Guarded:
    """Stands before every route, so that a new one cannot be left open."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        try:
            self._access.check(scope["method"], scope["path"], Headers(scope=scope))
        except HTTPException as refusal:
            app = await _error(Request(scope), refusal)
        await app(scope, receive, send)


def _status_of(error: TrackstopError) -> int:
    return next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 503)


async def _error(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return api.json_response(Problem(error.detail), error.status_code, error.headers)
    if isinstance(error, TrackstopError):
        return api.json_response(Problem(str(error)), _status_of(error))
    _log.error("a request failed", path=request.scope["path"], exc_info=error)
    return api.json_response(Problem("internal error: see the consumer's log"), 500)
