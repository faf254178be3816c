"""Loads the Lua scripts. A line `--include NAME` stands for the text of NAME.lua.

A script that writes to a shard runs inside `watched`, from watch.lua.
"""

import hashlib
import re
from functools import cache
from importlib.resources import files
from typing import NamedTuple

_INCLUDE = re.compile(r"^--include (\w+)$", re.MULTILINE)


class Script(NamedTuple):
    text: str
    sha: str


_texts: dict[object, str] = {}


def text_of(sha: object) -> str:
    """Of a script that `script` has given."""
    return _texts[sha]


@cache
def script(name: str) -> Script:
    text = _source(name)
    head, on_shard, body = text.partition("--include shard\n")
    if on_shard and "no-writes" not in head.partition("\n")[0]:
        text = f"{head}{on_shard}--include watch\nreturn watched(function()\n{body}end)\n"
    text = _expand(text)
    sha = hashlib.sha1(text.encode(), usedforsecurity=False).hexdigest()
    _texts[sha] = text
    return Script(text, sha)


def _expand(text: str) -> str:
    return _INCLUDE.sub(lambda line: _expand(_source(line[1])), text)


def _source(name: str) -> str:
    return (files("trackstop.store") / "lua" / f"{name}.lua").read_text(encoding="utf-8")
