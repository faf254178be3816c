"""The API's options and answers as types, and the reading of options from a request."""

from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request

from trackstop.model.limits import MAX_NAME_LENGTH
from trackstop.model.report import Report
from trackstop.text.audit import MAX_REASON_LENGTH
from trackstop.web.alerts import Outcome
from trackstop_allocator.errors import InvalidInputError

MAX_BODY_BYTES = 8_000_000
"""Room for one notification that groups thousands of alerts."""

_By = Annotated[str, Meta(max_length=MAX_NAME_LENGTH, description="Who asks, for the audit trail.")]
_Options = TypeVar("_Options", bound=Struct)


# A misspelt `serve` must not quietly serve the control, so unknown fields are refused.
class ChangeOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    by: _By = ""
    reason: Annotated[str, Meta(max_length=MAX_REASON_LENGTH, description="Why, for the audit trail.")] = ""


class StopOptions(ChangeOptions, frozen=True, kw_only=True):
    serve: Annotated[str | None, Meta(description="The arm that everyone gets; else the control.")] = None


class DisableOptions(ChangeOptions, frozen=True, kw_only=True):
    arm: Annotated[str, Meta(description="The arm to switch off.")]


class ApplyOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    by: _By = ""
    dry_run: Annotated[bool, Meta(description="Answer with a preview, and change nothing.")] = False


class Listing(Struct, frozen=True):
    experiments: list[Report]


class Deletion(Struct, frozen=True):
    deleted: str


class HookAnswer(Struct, frozen=True):
    alerts: list[Outcome]


class Problem(Struct, frozen=True):
    error: str


async def read_body(request: Request) -> bytes:
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise HTTPException(413, f"a body may have at most {MAX_BODY_BYTES} bytes")
    except ClientDisconnect:
        raise InvalidInputError("the body broke off") from None
    return bytes(body)


async def read_object(request: Request) -> dict[str, object]:
    """A JSON body of any content type, since `curl -d` calls it a form. An empty body has no keys."""
    body = await read_body(request)
    try:
        return msgspec.json.decode(body, type=dict[str, object]) if body.strip() else {}
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InvalidInputError(f"the body must be empty or a JSON object: {error}") from None


def read_options(request: Request, kind: type[_Options], body: dict[str, object] | None = None) -> _Options:
    """The options in the query, and in `body` if they may be there too."""
    fields = dict(body or {})
    for key, value in request.query_params.multi_items():
        if fields.setdefault(key, value) != value:
            raise InvalidInputError(f"{key!r} is given twice, with different values")
    try:
        return msgspec.convert(fields, kind, strict=body is not None)  # A query holds only text.
    except msgspec.ValidationError as error:
        raise InvalidInputError(f"{error}; the options are {', '.join(kind.__struct_fields__)}") from None
