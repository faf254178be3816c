"""Loads the Lua scripts. A line `--include NAME` stands for the text of NAME.lua."""

import hashlib
import re
from functools import cache
from importlib.resources import files
from typing import NamedTuple

_INCLUDE = re.compile(r"^--include (\w+)$", re.MULTILINE)


class Script(NamedTuple):
    text: str
    sha: str


@cache
def script(name: str) -> Script:
    text = _INCLUDE.sub(lambda line: _source(line[1]), _source(name))
    return Script(text, hashlib.sha1(text.encode(), usedforsecurity=False).hexdigest())


def _source(name: str) -> str:
    return (files("trackstop.store") / "lua" / f"{name}.lua").read_text(encoding="utf-8")
