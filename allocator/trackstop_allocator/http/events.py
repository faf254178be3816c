"""POST /v1/events: native events to Kafka, for an app that has no Kafka client."""

import asyncio

from granian.rsgi import HTTPProtocol, Scope

from trackstop_allocator.engine import Engine
from trackstop_allocator.errors import InvalidInputError, TooLargeError, UnavailableError
from trackstop_allocator.events.records import MAX_LIST_BYTES, BadEventError, read_records
from trackstop_allocator.http import cors
from trackstop_allocator.http.messages import read_body, send_json
from trackstop_allocator.http.metrics import Metrics

EVENTS_PATH = "/v1/events"

_EVENTS_SECONDS = 10  # A phone may be slow to send a long list.


class Events:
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
