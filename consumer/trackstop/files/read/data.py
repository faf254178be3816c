"""Opens data and recognises what it holds: an event log, a table of users or a table of counts."""

import os
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

from trackstop.files.database import Database, open_database
from trackstop.files.read import columnar, logs
from trackstop.files.read.delimited import first_objects, open_delimited, open_json_table
from trackstop.files.read.logs import Log
from trackstop.files.read.options import COLUMNS, ReadNotes, ReadOptions
from trackstop.files.read.sheet import Sheet, loose
from trackstop.files.read.source import BinarySource, DataFile, Source, find_files, open_source
from trackstop.files.read.tables import Table, open_table, wanted_headers
from trackstop_allocator.errors import InvalidInputError

Progress = Callable[[int], None]
"""Is told of each further number of stored bytes read."""

_JSON_NAME = re.compile(r"\.(jsonl|ndjson|json)(\.gz)?$", re.IGNORECASE)
_JSON_ARRAY = re.compile(rb"\s*+\[(\r?\n\s*+\{| *+\{[^\n]*(,\r?\n|\n?\Z))")
_INDENTED_JSON = re.compile(rb'\s*+\{\r?\n\s++"')


@dataclass(frozen=True, kw_only=True)
class Data:
    name: str
    first: Log | Table
    parts: Iterator[Log | Table]
    """One for each file, the first included, and all of its kind. Each is closed when the next is taken."""
    database: Database
    notes: ReadNotes

    @property
    def logs(self) -> Iterator[Log]:
        return (part for part in self.parts if isinstance(part, Log))

    @property
    def tables(self) -> Iterator[Table]:
        return (part for part in self.parts if isinstance(part, Table))


@contextmanager
def open_data(data: object, options: ReadOptions, progress: Progress = lambda _: None) -> Iterator[Data]:
    """`data` is a data frame, or one or more paths, folders or patterns.

    The result can be read once, inside the block. Opening and reading raise InvalidInputError.
    """
    notes = ReadNotes()
    with open_database() as database:
        opener = _Opener(options, notes, database, progress)
        if columnar.is_frame(data):
            name, parts = columnar.FRAME, opener.frame(data)
        else:
            paths = _paths(data)
            files = find_files(paths, notes)
            name = paths[0] if len(paths) == 1 else f"{len(files):,} files"
            parts = opener.files(name, files)
            name = "standard input" if name == "-" else name
        with closing(parts), columnar.reading(name):
            first = next(parts)
            yield Data(name=name, first=first, parts=chain([first], parts), database=database, notes=notes)


def _paths(data: object) -> list[str]:
    given: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InvalidInputError(
            f"the data must be a path, or a pandas, Polars or Arrow table, and not this {type(data).__name__}"
        )
    return [os.fsdecode(path) for path in given]


@dataclass(frozen=True)
class _Opener:
    options: ReadOptions
    notes: ReadNotes
    database: Database
    progress: Progress

    def frame(self, frame: object) -> Generator[Log | Table, None, None]:
        self.notes.unit = "row"
        self._refuse_sheet_flag(columnar.FRAME)
        yield self._of_sheet(columnar.open_frame(frame, self.options, self.notes, self.database))

    def files(self, name: str, files: Sequence[DataFile]) -> Generator[Log | Table, None, None]:
        first = None
        for file in files:
            if len(files) > 1:
                self.notes.begin_file(file.path)
            with open_source(file.path, self.options.encoding, self.progress) as source:
                if len(files) > 1 and isinstance(source, Source) and not source.head.strip():
                    self.notes.note(f"skipped {file.path}, which is empty")
                    continue
                part = self._recognise(source, file)
                if first is None:
                    first = part
                _require_alike(first, part)
                yield part
        if first is None:
            raise InvalidInputError(f"{name}: every file is empty")

    def _recognise(self, source: Source | BinarySource, file: DataFile) -> Log | Table:
        options, notes = self.options, self.notes
        notes.unit = "line" if isinstance(source, Source) else "row"
        wanted = logs.wanted_headers(options.layout) if options.layout else wanted_headers(options)
        if isinstance(source, BinarySource) and source.format == "workbook":
            from trackstop.files.read.workbook import open_workbook

            sheet = open_workbook(source.name, source.file, {*wanted, "type"}, options, notes)
            return self._of_sheet(sheet.with_columns(file.partition))
        self._refuse_sheet_flag(source.name)
        if isinstance(source, BinarySource):
            sheet = columnar.open_parquet(source.name, source.file, options, notes, self.database)
        elif (kind := _kind_of_json(source, options)) == "log":
            return logs.json_log(source, options, notes)
        elif kind == "table":
            return open_table(open_json_table(source, wanted, options, notes).with_columns(file.partition))
        else:
            sheet = open_delimited(source, {*wanted, "type"}, options, notes, self.database)
        return self._of_sheet(sheet.with_columns(file.partition))

    def _of_sheet(self, sheet: Sheet) -> Log | Table:
        return logs.sheet_log(sheet) if self.options.layout or logs.is_log(sheet) else open_table(sheet)

    def _refuse_sheet_flag(self, name: str) -> None:
        if self.options.sheet is not None:
            raise InvalidInputError(f"{name} is no workbook, so it takes no --sheet")


def _kind_of_json(source: Source, options: ReadOptions) -> str | None:
    """Whether it is a log or a table, or None if it is not JSON."""
    if not source.head.strip() and not _JSON_NAME.search(source.name):
        raise InvalidInputError(f"{source.name} is empty")
    objects = first_objects(source)
    is_one_batch = options.layout and b"\n" not in source.head.strip()
    is_array = _JSON_ARRAY.match(source.head) and not is_one_batch
    if is_array or (not objects and _INDENTED_JSON.match(source.head)):
        advice = "put one object on each line, as `jq -c '.[]'` does to an array"
        raise InvalidInputError(f"{source.name} is not JSON Lines; {advice}")
    if not (objects or _JSON_NAME.search(source.name) or source.head.lstrip().startswith((b'{"', b'[{"'))):
        return None
    keys = {loose(key) for record in objects for key in record}
    typed = any(str(record.get("type")).strip().lower() in logs.KINDS for record in objects)
    has = {role for role in COLUMNS if loose(options.columns.get(role, role)) in keys}
    is_table = options.columns or ("arm" in has and has & {"value", "users"} and "metric" not in keys)
    if is_table and not options.layout and not typed:
        return "table"
    if options.columns:
        raise InvalidInputError(f"{source.name} is a log of events, so it takes no column flags")
    return "log"


def _require_alike(first: Log | Table, other: Log | Table) -> None:
    if isinstance(first, Table) and isinstance(other, Table):
        if differing := {*first.columns, *first.labelled} ^ {*other.columns, *other.labelled}:
            raise InvalidInputError(
                f"only one of {first.name} and {other.name} has a column for {min(differing)!r}"
            )
    elif type(first) is not type(other):
        raise InvalidInputError(f"one of {first.name} and {other.name} is a log, and the other is a table")
