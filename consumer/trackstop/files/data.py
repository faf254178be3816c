"""Opens a data file and recognises what it holds: an event log, a table of users or a table of counts."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from trackstop.files import logs
from trackstop.files.logs import Log
from trackstop.files.notes import ReadNotes
from trackstop.files.options import COLUMNS, ReadOptions
from trackstop.files.sheet import first_objects, loose, open_delimited, open_json_lines
from trackstop.files.source import Source, open_source
from trackstop.files.tables import Table, open_table
from trackstop_allocator.errors import InvalidInputError

_JSON_NAME = re.compile(r"\.(jsonl|ndjson|json)(\.gz)?$", re.IGNORECASE)
_JSON_ARRAY = re.compile(rb"\s*+\[(\r?\n\s*+\{| *+\{[^\n]*(,\r?\n|\n?\Z))")
_INDENTED_JSON = re.compile(rb'\s*+\{\r?\n\s++"')


@contextmanager
def open_data(
    path: str, options: ReadOptions, notes: ReadNotes, advance: Callable[[int], None] = lambda _: None
) -> Iterator[Log | Table]:
    """The result can be read once, inside the block. Reading it may raise InvalidInputError too."""
    with open_source(path, options.encoding, advance) as source:
        yield _recognise(source, options, notes)


def _recognise(source: Source, options: ReadOptions, notes: ReadNotes) -> Log | Table:
    if not source.head.strip() and not _JSON_NAME.search(source.name):
        raise InvalidInputError(f"{source.name} is empty")
    headers = {role: options.columns.get(role, role) for role in COLUMNS}
    wanted = [header for header in headers.values() if header]
    objects = first_objects(source)
    if _JSON_ARRAY.match(source.head) or (not objects and _INDENTED_JSON.match(source.head)):
        advice = "put one object on each line, as `jq -c '.[]'` does to an array"
        raise InvalidInputError(f"{source.name} is not JSON Lines; {advice}")
    if objects or _JSON_NAME.search(source.name) or source.head.lstrip().startswith(b'{"'):
        keys = {loose(key) for record in objects for key in record}
        typed = any(
            str(record.get("type")).strip().lower() in ("exposure", "conversion") for record in objects
        )
        has = {role for role, header in headers.items() if loose(header) in keys}
        is_table = options.columns or ("arm" in has and has & {"value", "users"} and "metric" not in keys)
        if options.layout or typed or not is_table:
            if options.columns:
                raise InvalidInputError(f"{source.name} is a log of events, so it takes no column flags")
            return logs.json_log(source, options, notes)
        return open_table(open_json_lines(source, wanted, options, notes))
    if options.layout:
        wanted = [
            name
            for paths in options.layout.fields.values()
            for path in paths
            for name in (path[0], ".".join(path))
        ]
    sheet = open_delimited(source, [*wanted, "type"], options, notes)
    return logs.delimited_log(sheet) if options.layout or logs.is_log(sheet) else open_table(sheet)
