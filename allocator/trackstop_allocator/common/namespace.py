"""A namespace keeps one installation's keys, group and default topics apart from another's."""

import os
import re

from trackstop_allocator.errors import InvalidInputError

DEFAULT_NAMESPACE = "trackstop"
NAMESPACE_VARIABLE = "TRACKSTOP_NAMESPACE"

_VALID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def read_namespace(given: str | None = None) -> str:
    """`given`, or else the variable, or else the default. Raises InvalidInputError."""
    namespace = (os.environ.get(NAMESPACE_VARIABLE) or DEFAULT_NAMESPACE) if given is None else given
    if not isinstance(namespace, str) or not _VALID.fullmatch(namespace):
        raise InvalidInputError(
            "a namespace has 1 to 64 ASCII letters, digits, dots, dashes or underscores, and starts with a "
            f"letter or a digit, unlike {namespace!r}"
        )
    return namespace
