"""Event logs: their lines, and the events that the live service would read from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import msgspec

from trackstop.config.encoding import code_page_that_spells
from trackstop.events import framing
from trackstop.events.decoding import JsonReader, native_topic
from trackstop.events.fields import to_unix
from trackstop.events.layout import Kind, Layout
from trackstop.files.cells import Ambiguous, Numbers, Times, read_cell_id
from trackstop.files.notes import ReadNotes
from trackstop.files.options import ReadOptions
from trackstop.files.sheet import Sheet, loose
from trackstop.files.source import Source
from trackstop.model.events import Event, Rejected
from trackstop.model.units import Micros

Line = tuple[int, bytes]


@dataclass(frozen=True)
class Log:
    name: str
    lines: Iterator[Line]
    layout: Layout | None
    """None for native events on the two default topics."""
    converted: bool = False
    """The lines are made from the rows of a table, where a later one may yet stop the reading."""

    def events(self, now: Micros) -> Iterator[tuple[int, Event | Rejected | None]]:
        """An event with no time is dated `now`, as `send` dates its record."""
        read = JsonReader(self.layout or native_topic("exposure")).read
        read_conversion = JsonReader(native_topic("conversion")).read
        for number, line in self.lines:
            outcome: Event | Rejected | None
            try:
                try:
                    outcome = read(line, now, now, int)
                except Rejected:
                    if self.layout or route(line)[0] == "exposure":
                        raise
                    outcome = read_conversion(line, now, now, int)
            except Rejected as rejection:
                outcome = rejection
            yield number, outcome


class _Outline(msgspec.Struct, gc=False):
    type: Any = None
    experiment: Any = None
    segment: Any = None
    arm: Any = None
    metric: Any = None
    user: Any = None


_decode_outline = msgspec.json.Decoder(_Outline).decode


def route(line: bytes) -> tuple[Kind, bytes | None]:
    """The default topic and the key for a native line. What is no event goes with the exposures."""
    try:
        outline = _decode_outline(framing.unframe(line))
    except (msgspec.DecodeError, ValueError, RecursionError):
        return "exposure", None
    kind = outline.type.strip().lower() if isinstance(outline.type, str) else None
    if kind == "conversion" or (not kind and outline.metric and outline.arm is None):
        return "conversion", _key_part(outline.user).encode() or None
    return "exposure", f"{_key_part(outline.experiment)}:{_key_part(outline.segment)}".encode()


def _key_part(value: object) -> str:
    return str(value)[:1_024] if isinstance(value, str | int) else ""


def json_log(source: Source, options: ReadOptions, notes: ReadNotes) -> Log:
    """JSON is UTF-8, unless the experiment's own names are spelt in a code page."""
    blocks = source.blocks
    page = None if source.transcoded else code_page_that_spells(source.head, options.expected_names)
    if page and page != "utf-8":
        notes.note(f"not UTF-8, so read as {page}; `send` needs --encoding {page} to do the same")
        blocks = (
            block.decode(page, "surrogateescape").encode("utf-8", "surrogateescape") for block in blocks
        )
    lines = enumerate(chain.from_iterable(map(bytes.splitlines, blocks)), 1)
    return Log(source.name, (line for line in lines if line[1].strip()), options.layout)


def delimited_log(sheet: Sheet) -> Log:
    """Each row becomes a JSON object. A header such as properties.plan becomes a nested field."""
    options = sheet.options
    layout = options.layout or native_topic("exposure")
    readers: dict[tuple[str, ...], tuple[int, Callable[[str], object]]] = {}
    for field, paths in layout.fields.items():
        for path in paths:
            header = options.columns.get(field.removeprefix("conversion_"), ".".join(path))
            if header and (index := sheet.column(header)) is not None:
                readers[path] = index, _reader(sheet, field, index)
            elif len(path) > 1 and (index := sheet.column(path[0])) is not None:
                readers[path[:1]] = index, str.strip

    def lines() -> Iterator[Line]:
        for number, cells in sheet.rows:
            if not "".join(cells).strip():
                continue
            record: dict[str, Any] = {}
            try:
                for path, (index, read) in readers.items():
                    _put(record, path, _read_or_keep(read, cells[index]))
            except Ambiguous as doubt:
                sheet.refuse(number, doubt)
            else:
                yield number, msgspec.json.encode(record)

    return Log(sheet.name, lines(), options.layout, converted=True)


def is_log(sheet: Sheet) -> bool:
    index = sheet.column("type")
    kinds = ("exposure", "conversion")
    return index is not None and any(loose(cells[index]) in kinds for cells in sheet.sample)


def _reader(sheet: Sheet, field: str, index: int) -> Callable[[str], object]:
    header, sample = sheet.headers[index], [cells[index] for cells in sheet.sample]
    if field == "value":
        return Numbers(header, sample, sheet.delimiter, sheet.options.decimal).read
    if field == "ts":
        times = Times(header, sample, sheet.options.time_format)
        return lambda text: None if (ts := times.read(text)) is None else to_unix(ts)
    return partial(read_cell_id, header) if field in ("user", "anonymous_id", "id") else str.strip


def _read_or_keep(read: Callable[[str], object], text: str) -> object:
    """What cannot be read goes on as text, to be rejected like any other bad event."""
    try:
        return read(text)
    except Ambiguous:
        raise
    except Rejected:
        return text


def _put(record: dict[str, Any], path: tuple[str, ...], value: object) -> None:
    if value is None or value == "":
        return
    for step in path[:-1]:
        if not isinstance(record := record.setdefault(step, {}), dict):
            return
    record[path[-1]] = value
