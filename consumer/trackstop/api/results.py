"""What every public result shares: its JSON form, and how it prints."""

import html
import io
from typing import Any, TypeVar

import msgspec
from msgspec import Struct
from rich.console import Console, RenderableType

_WIDTH = 110

_Result = TypeVar("_Result", bound=Struct)


def extended(kind: type[_Result], value: Struct, **context: object) -> _Result:
    """`value` as its subclass `kind`, which keeps `context` beside its fields to show itself by."""
    result = kind(**msgspec.structs.asdict(value))
    vars(result).update(context)
    return result


def json_form(value: Struct) -> dict[str, Any]:
    """What `json.loads` makes of the command's `--json`."""
    form: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(value))
    return form


def as_text(view: RenderableType) -> str:
    file = io.StringIO()
    Console(file=file, width=_WIDTH, color_system=None, highlight=False, force_jupyter=False).print(view)
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


def as_preformatted(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>"
