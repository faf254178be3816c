"""Many experiment files at once: which files they are, and every mistake in them."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from trackstop.config.definitions import included_files, parse_including, read_definitions
from trackstop.config.documents import is_document
from trackstop.config.experiment_file import load_tidily
from trackstop.config.values import BadKeyError
from trackstop.model.experiment import Experiment
from trackstop_allocator.errors import InvalidInputError

_MOST_MISTAKES_A_FILE = 50
_STAND_INS: dict[str, Any] = {"name": "?", "arms": ["?", "!"], "metric": {"name": "?"}, "tolerance": 1}
"""For required keys, so that the rest of a file can be judged."""
_BY_ARM = ("split", "overrides", "values", "variances")


@dataclass
class Folder:
    experiments: dict[Path, Experiment] = field(default_factory=dict)
    """Of a file with mistakes, what is left without them."""
    mistakes: list[str] = field(default_factory=list)


def read_folder(paths: Sequence[Path]) -> Folder:
    """`paths` are files and folders. Files of definitions are checked, and not taken for experiments."""
    found, documents, included = Folder(), {}, set[str]()
    files = {os.path.realpath(file): file for path in paths for file in _files(path, found.mistakes)}
    for file in files.values():
        try:
            document = documents[file] = load_tidily(file)
        except InvalidInputError as error:
            found.mistakes.append(str(error))
            continue
        if isinstance(document, dict) and "arms" in document:
            with suppress(BadKeyError):
                included.update(map(os.path.realpath, included_files(document, file.parent)))

    named: dict[str, Path] = {}
    for file, document in documents.items():
        keys = set(document) if isinstance(document, dict) else set()
        if "arms" not in keys and ("definitions" in keys or os.path.realpath(file) in included):
            try:
                read_definitions(document)
            except InvalidInputError as error:
                found.mistakes.append(f"{file}: {error}")
            continue
        experiment, mistakes = _judge(document, file.parent)
        found.mistakes += (f"{file}: {mistake}" for mistake in mistakes)
        if experiment:
            found.experiments[file] = experiment
            first = named.setdefault(experiment.name, file)
            if first != file and experiment.name != _STAND_INS["name"]:
                found.mistakes.append(f"{file}: name: {experiment.name!r} is also the name in {first}")
    return found


def _files(path: Path, mistakes: list[str]) -> Iterator[Path]:
    """Also those in subfolders, but none that is hidden."""
    if not os.path.isdir(path):  # noqa: PTH112 - it never raises
        if os.path.lexists(path):
            yield path
        else:
            mistakes.append(f"cannot read {path}: No such file or directory")
        return

    def note(error: OSError) -> None:
        mistakes.append(f"cannot read {error.filename}: {error.strerror}")

    files = []
    for folder, folders, names in os.walk(path, onerror=note):
        folders[:] = (name for name in folders if not name.startswith("."))
        files += [Path(folder, name) for name in names if is_document(name) and not name.startswith(".")]
    if not files:
        mistakes.append(f"{path}: it holds no .toml, .yaml, .yml or .json file")
    yield from sorted(files)


def _judge(document: object, folder: Path) -> tuple[Experiment | None, list[str]]:
    """The schema stops at a mistake, so each key at fault is taken out, and the rest is read again.

    A refusal that speaks of a key which was taken out may only follow from that, and is not reported.
    """
    mistakes: list[str] = []
    gone: set[str] = set()
    words: set[str] = set()
    for _ in range(_MOST_MISTAKES_A_FILE):
        try:
            return parse_including(document, folder, load_tidily)[0], mistakes
        except BadKeyError as error:
            key, said = error.key, error.problem
        last = key.rpartition(".")[2]
        is_unknown = said.startswith("unknown key")
        follows = (
            key in gone
            or (last == "use" and "include" in gone)
            or (not is_unknown and not words.isdisjoint(re.findall(r"\w+", said)))
            or ("arms" in gone and not set(key.split(".")).isdisjoint(_BY_ARM))
        )
        if not follows:
            mistakes.append(f"{key}: {said}")
        if last == "use":
            key = key.rpartition(".")[0]
        while (rest := _without(document, key, is_missing=said == "is missing")) == document and "." in key:
            key = key.rpartition(".")[0]
        if rest == document:
            break
        document = rest
        table, dot, last = key.rpartition(".")
        meant = re.findall(r"did you mean (\w+)", said) if is_unknown else [last]
        gone.update(table + dot + name for name in meant)
        words.update(name for name in meant if name not in ("name", "arms"))
        if key == "metric":
            words.add("window")  # Other metrics had the goal's.
    return None, mistakes


def _without(table: object, key: str, *, is_missing: bool) -> object:
    """A copy without the entry at this dotted key, or with a stand-in if it is missing."""
    if not isinstance(table, dict):
        return table
    if key in table:
        return {name: value for name, value in table.items() if name != key}
    if key in _STAND_INS and is_missing:
        return table | {key: _STAND_INS[key]}
    return table | {
        name: _without(value, key.removeprefix(f"{name}."), is_missing=is_missing)
        for name, value in table.items()
        if key.startswith(f"{name}.")
    }
