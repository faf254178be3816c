"""The files that a path, a folder or a pattern stands for."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from trackstop.files.notes import ReadNotes
from trackstop_allocator.errors import InvalidInputError

STANDARD_INPUT = "-"

_DATA_SUFFIXES = (
    *("", ".csv", ".tsv", ".txt", ".dat", ".json", ".jsonl", ".ndjson", ".log", ".gz"),
    *(".parquet", ".pq", ".xlsx"),
)
_HIDDEN = (".", "_", "~$")  # Also Spark's markers and checksums, and Excel's locks.
_URL = re.compile(r"[a-z][a-z0-9+]*://", re.IGNORECASE)
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class DataFile:
    path: str
    partition: dict[str, str] = field(default_factory=dict)
    """Columns that the names of its folders hold, such as arm=short, as warehouses export them."""


def find_files(paths: Sequence[str], notes: ReadNotes) -> list[DataFile]:
    """Each file once. A path that exists is never a pattern. Raises InvalidInputError."""
    found: dict[str, DataFile] = {}
    for path in paths:
        if "\0" in path:
            raise InvalidInputError(f"cannot read {path!r}: a path cannot hold a zero byte")
        files = list(_expand(path, notes, several=len(paths) > 1))
        if not files:
            raise InvalidInputError(f"cannot read {path}: there is no data file there")
        for file in files:
            found.setdefault(os.path.realpath(file.path), file)
    return list(found.values())


def stored_size(paths: Sequence[str]) -> int | None:
    """The bytes that are to be read, or None if that cannot be told."""
    try:
        files = [Path(file.path) for file in find_files(paths, ReadNotes())]
        return sum(file.stat().st_size for file in files) if all(map(Path.is_file, files)) else None
    except (OSError, InvalidInputError):
        return None


def _expand(path: str, notes: ReadNotes, *, several: bool) -> Iterator[DataFile]:
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises for a name that is too long.)
        yield from _in_folder(path, notes)
    elif path == STANDARD_INPUT or os.path.lexists(path):
        yield DataFile(path, _partition(path) if several else {})
    elif _URL.match(path):
        raise InvalidInputError(f"cannot read {path}: only local files are read, so download it first")
    elif re.search(r"[*?[]", path):
        for match in sorted(glob.glob(path, recursive=True)):  # noqa: PTH207
            if Path(match).is_dir():
                yield from _in_folder(match, notes)
            elif not Path(match).name.startswith(_HIDDEN):
                yield DataFile(match, _partition(match))
    else:
        yield DataFile(path)


def _in_folder(folder: str, notes: ReadNotes) -> Iterator[DataFile]:
    def refuse(error: OSError) -> None:
        raise InvalidInputError(f"cannot read {error.filename}: {error.strerror}")

    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if "=" in name or not name.startswith(_HIDDEN))
        for file in (Path(parent, name) for name in sorted(names) if not name.startswith(_HIDDEN)):
            if file.suffix.lower() in _DATA_SUFFIXES and not file.is_fifo():
                yield DataFile(str(file), _partition(str(file)))
            else:
                notes.note(f"skipped {file}, which is not named like a data file")


def _partition(path: str) -> dict[str, str]:
    pairs = (os.fsencode(name).decode(errors="replace").partition("=") for name in Path(path).parent.parts)
    return {
        unquote(key): "" if value == _NO_PARTITION else unquote(value)
        for key, equals, value in pairs
        if key and equals
    }
