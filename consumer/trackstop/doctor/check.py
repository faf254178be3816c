"""The result of one check."""

from typing import Literal

from msgspec import Struct

Status = Literal["ok", "warning", "problem", "unknown"]
"""A `problem` breaks a guarantee. A `warning` is a risk that one may accept. `unknown` is no failure."""


class Check(Struct, frozen=True):
    name: str
    status: Status
    message: str
    """What was found and, unless all is well, the setting to change."""
