"""Loads the Lua scripts.

A file holds named parts, each after a line `--part NAME`. A line `--include NAME` stands for that part.
A script that writes to a shard runs inside `watched`.
"""

import hashlib
import re
from functools import cache
from importlib.resources import files
from typing import NamedTuple

_PART = re.compile(r"^--part (\w+)\n", re.MULTILINE)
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
    text = _parts()[name]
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
        expanded = before + _included(_parts()[name], expanded + later) + expanded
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


@cache
def _parts() -> dict[str, str]:
    parts: dict[str, str] = {}
    for file in (files("trackstop.store") / "lua").iterdir():
        _, *pieces = _PART.split(file.read_text(encoding="utf-8"))
        parts.update(zip(pieces[::2], pieces[1::2], strict=True))
    return parts
