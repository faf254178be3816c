"""Reads a settings file (TOML, YAML or JSON) however an editor saved it."""

import codecs
import json
import re
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import structlog
import yaml

from trackstop_allocator.errors import InvalidInputError

WESTERN = "trackstop-western"
"""An error handler that reads whatever is not UTF-8 as Windows-1252."""

_MARKS = (  # UTF-32 comes first: its little-endian mark starts with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CODE_PAGES = (
    *("utf-8", "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "cp932", "gbk", "cp949", "cp950", "mac-roman", "cp850"),
)


def marked_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or, without one, by where the zero bytes fall."""
    if b'{"' in head and head.count(0) < len(head) // 10:
        return None  # A log of single-byte JSON, whatever its first record looks like.
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:512:2], head[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) // 2 and low.count(0) <= len(low) // 10:
            return encoding
    return None


def code_page_that_spells(head: bytes, names: Iterable[str]) -> str | None:
    """The encoding in which most of the expected names occur, if any that is not plain ASCII does."""
    telling = [name for name in names if not name.isascii()]

    def occurring(encoding: str) -> int:
        text = head.decode(encoding, "replace").casefold()
        return sum(name.casefold() in text for name in telling)

    if not telling or head.isascii():
        return None
    best = max(_CODE_PAGES, key=occurring)
    return best if occurring(best) else None


def _read_as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(WESTERN, _read_as_western)


_MAX_BYTES = 1_000_000
_MAX_YAML_VALUES = 100_000
_YAML_TAGS = "tag:yaml.org,2002:"
_MISTAKES = {
    r"^```": "a Markdown code fence",
    r"^[^\"'#\n]*[\u00a0\u202f\u200b]|\":?[\u00a0\u202f\u200b]": "a no-break or invisible space",
    r"[=:\[] *[\u201c\u201e\u2018]": "curly quotes",
    r"^ *//": "a comment with //",
    r",\s{0,200}}": "a comma before a closing brace",
}


def is_document(path: str | Path) -> bool:
    return Path(path).suffix.lower() in _PARSERS


def load_document(path: str | Path) -> object:
    """The file's content. YAML scalars stay text, so `no`, `on` and `010` are what they look like.

    Only in `values` and in conditions, which hold any JSON, are those without quotes read as JSON would be.
    """
    parse = _PARSERS.get(Path(path).suffix.lower())
    if parse is None:
        raise InvalidInputError(f"{path}: the name must end in .toml, .yaml, .yml or .json")
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InvalidInputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise InvalidInputError(f"{path}: a settings file may have at most {_MAX_BYTES:,} bytes")
    text = ""
    try:
        text = _text(data, path)
        return parse(text)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InvalidInputError(f"{path}: {line}{error.problem}{_likely_cause(text)}") from None
    except RecursionError:
        raise InvalidInputError(f"{path}: its values are nested too deeply") from None
    except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
        problem = f"{error}{_likely_cause(text)}" if text.strip() else "it is empty"
        raise InvalidInputError(f"{path}: {problem}") from None
    except (ValueError, yaml.YAMLError) as error:
        raise InvalidInputError(f"{path}: {' '.join(str(error).split())}") from None


def unique_keys(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InvalidInputError(f"the key {key!r} appears twice")
        table[key] = value
    return table


def _text(data: bytes, path: str | Path) -> str:
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        if marked_encoding(data):
            raise
        if structlog.is_configured():  # By a command. Inside somebody's program, nothing may print.
            structlog.get_logger().warning("not UTF-8, so read as Windows-1252", file=str(path))
        text = data.decode("utf-8", WESTERN)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _likely_cause(text: str) -> str:
    """For text that could not be parsed. Most of these come with copying, and are hard to see."""
    for pattern, what in _MISTAKES.items():
        if found := re.search(pattern, text, re.MULTILINE):
            line = text.count("\n", 0, found.start()) + 1
            return f"; line {line} has {what}"
    return ""


def _yaml(text: str) -> object:
    budget = iter(range(_MAX_YAML_VALUES))  # A few aliases can stand for billions of values.

    def build(node: yaml.Node, *, typed: bool = False, path: tuple[str, ...] = ()) -> Any:
        if next(budget, None) is None:
            raise ValueError(f"it holds more than {_MAX_YAML_VALUES:,} values")
        if typed and isinstance(node, yaml.ScalarNode):
            return _json_scalar(node)
        if typed and isinstance(node, yaml.SequenceNode):
            return [build(item, typed=True) for item in node.value]
        if isinstance(node, yaml.SequenceNode):
            return [item.value if isinstance(item, yaml.ScalarNode) else build(item) for item in node.value]
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag == f"{_YAML_TAGS}null" else node.value
        inherited: dict[str, Any] = {}
        table: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if key.tag == f"{_YAML_TAGS}merge":
                for parent in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(parent, yaml.MappingNode):
                        raise ValueError(f"line {line}: << takes a table")
                    inherited = build(parent, typed=typed, path=path) | inherited
            elif not isinstance(key, yaml.ScalarNode):
                raise ValueError(f"line {line}: a key must be text")
            elif key.value in table:
                raise ValueError(f"line {line}: the key {key.value!r} appears twice")
            else:
                table[key.value] = build(
                    value, typed=typed or _is_json(key.value.lower(), path), path=(*path, key.value.lower())
                )
        return inherited | table

    root = yaml.compose(text, Loader=yaml.SafeLoader)
    return None if root is None else build(root)


def _is_json(key: str, path: tuple[str, ...]) -> bool:
    """`path` holds the keys of the tables around `key`."""
    if key == "where":
        return path == ("metric",) or (len(path) == 2 and path[0] in ("metrics", "guardrails", "definitions"))
    return not path and key in ("values", "audience")


def _json_scalar(node: yaml.ScalarNode) -> object:
    if node.style is not None:
        return node.value
    if node.tag == f"{_YAML_TAGS}null":
        return None
    try:
        return json.loads(node.value.lower() if node.value.lower() in ("true", "false") else node.value)
    except ValueError:
        return node.value


_PARSERS: dict[str, Callable[[str], object]] = {
    ".toml": tomllib.loads,
    ".yaml": _yaml,
    ".yml": _yaml,
    ".json": lambda text: json.loads(text, object_pairs_hook=unique_keys),
}
