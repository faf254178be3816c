"""Loads the Lua scripts. A line `--include NAME` stands for the text of NAME.lua.

A script that writes to a shard runs inside `watched`, from watch.lua.
"""

import hashlib
import re
from functools import cache
from importlib.resources import files
from typing import NamedTuple

_INCLUDE = re.compile(r"^--include (\w+)$", re.MULTILINE)
_DECLARATION = re.compile(r"^local (?:function (\w+)|([\w, ]+) =)", re.MULTILINE)
_COMMENT = re.compile(r"--.*")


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


def _expand(text: str, later: str = "") -> str:
    """`later` is what follows the text in the script."""
    *pieces, expanded = _INCLUDE.split(text)
    while pieces:
        name, before = pieces.pop(), pieces.pop()
        expanded = before + _included(_source(name), expanded + later) + expanded
    return expanded


def _included(text: str, later: str) -> str:
    """Lua allows 200 names in a scope, so those that no later line uses get a block of their own."""
    used = set(re.findall(r"\w+", _COMMENT.sub("", later)))
    shared: list[str] = []

    def share(declaration: re.Match[str]) -> str:
        names = (declaration[1] or declaration[2]).split(", ")
        if used.isdisjoint(names):
            return declaration[0]
        shared.extend(names)
        return declaration[0].removeprefix("local ")

    start = max((line.end() for line in _INCLUDE.finditer(text)), default=0)
    body = _DECLARATION.sub(share, text[start:])
    block = f"\nlocal {', '.join(shared)}\ndo {body}end" if shared else body
    return _expand(text[:start], block + later) + block


def _source(name: str) -> str:
    return (files("trackstop.store") / "lua" / f"{name}.lua").read_text(encoding="utf-8")
