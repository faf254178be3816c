"""Finds the header of a table, in CSV, TSV or JSON Lines, and streams its rows as text."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, islice
from typing import Any

from trackstop.config.encoding import WESTERN, code_page_that_spells
from trackstop.events import framing
from trackstop.files.notes import ReadNotes
from trackstop.files.options import ReadOptions
from trackstop.files.source import Source
from trackstop.model import limits
from trackstop.model.events import Rejected
from trackstop_allocator.errors import InvalidInputError

Row = tuple[int, list[str]]
"""The line's number, and a cell for each header."""

_DELIMITERS = ",;\t|"
_MAX_TITLE_ROWS = 100
_SAMPLE_ROWS = 2_000


@dataclass(frozen=True)
class Sheet:
    name: str
    headers: list[str]
    delimiter: str | None
    """None for JSON Lines."""
    sample: list[list[str]]
    """The first rows, from which the way of writing numbers and dates is recognised."""
    rows: Iterator[Row]
    options: ReadOptions
    notes: ReadNotes

    def column(self, header: str) -> int | None:
        found = [index for index, each in enumerate(self.headers) if each == header]
        found = found or [index for index, each in enumerate(self.headers) if loose(each) == loose(header)]
        if len(found) > 1:
            raise InvalidInputError(f"{self.name}: two columns are called {header!r}")
        return found[0] if found else None

    def refuse(self, line: int, rejection: Rejected) -> None:
        _refuse(self.name, line, rejection, self.options, self.notes)


def loose(header: str) -> str:
    return "_".join(header.replace("\ufeff", "").replace("\u200b", "").replace("-", " ").casefold().split())


def first_objects(source: Source) -> list[dict[str, Any]]:
    """The JSON objects among the first lines."""
    objects = []
    for line in source.head.splitlines()[:_SAMPLE_ROWS]:
        try:
            if line.rstrip().endswith(b"}"):
                objects.append(framing.parse_object(framing.unframe(line)))
        except Rejected:
            continue
    return objects


def open_delimited(source: Source, wanted: Collection[str], options: ReadOptions, notes: ReadNotes) -> Sheet:
    """The header is the early row that holds most of the `wanted` names."""
    csv.field_size_limit(limits.MAX_RECORD_BYTES // 4)
    lines = _text_lines(source, options, notes)
    top = list(islice(lines, _MAX_TITLE_ROWS))
    names = {loose(name) for name in wanted}

    def likeness(candidate: tuple[int, str]) -> tuple[int, int]:
        cells = _cells(top[candidate[0]], candidate[1])
        known = len(names.intersection(map(loose, cells)))
        return known, sum(map(bool, cells)) if not known else 0

    start, delimiter = max(((at, mark) for at in range(len(top)) for mark in _DELIMITERS), key=likeness)
    headers = [cell.strip() for cell in _cells(top[start], delimiter)]
    while headers and not headers[-1]:
        headers.pop()
    for at, line in enumerate(top[:start], 1):
        if line.strip(f'{delimiter}" \t\r\n') and not line.lower().startswith("sep="):
            notes.note("skipped text above the header", at)
    rows = _delimited_rows(
        source.name, chain(top[start + 1 :], lines), start + 1, delimiter, headers, options, notes
    )
    return _sampled(source.name, headers, delimiter, rows, options, notes)


def open_json_lines(source: Source, wanted: Collection[str], options: ReadOptions, notes: ReadNotes) -> Sheet:
    """The columns are the keys of the first lines."""
    headers = list(dict.fromkeys(loose(key) for record in first_objects(source) for key in record))
    late = {loose(name) for name in wanted}.difference(headers)

    def rows() -> Iterator[Row]:
        spellings: dict[str, str] = {}
        for number, line in enumerate(_text_lines(source, options, notes), 1):
            if not line.strip():
                continue
            try:
                record = framing.parse_object(framing.unframe(line.encode()))
            except Rejected as rejection:
                _refuse(source.name, number, rejection, options, notes)
                continue
            if not spellings.keys() >= record.keys():
                spellings = {key: loose(key) for key in record}
            cells = {spellings[key]: value for key, value in record.items()}
            if not late.isdisjoint(cells):
                key = min(late.intersection(cells))
                raise InvalidInputError(
                    f"{source.name}, line {number}: {key!r} must be among the first lines too"
                )
            yield number, [_as_cell(cells.get(header)) for header in headers]

    return _sampled(source.name, headers, None, rows(), options, notes)


def _as_cell(value: object) -> str:
    if isinstance(value, Decimal) and value.is_finite() and abs(value.adjusted()) < 100:
        return f"{value.to_integral_value() if value == value.to_integral_value() else value:f}"
    text = "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    return text.encode("utf-8", "backslashreplace").decode()


def _sampled(
    name: str,
    headers: list[str],
    delimiter: str | None,
    rows: Iterator[Row],
    options: ReadOptions,
    notes: ReadNotes,
) -> Sheet:
    first = list(islice(rows, _SAMPLE_ROWS))
    return Sheet(name, headers, delimiter, [cells for _, cells in first], chain(first, rows), options, notes)


def _text_lines(source: Source, options: ReadOptions, notes: ReadNotes) -> Iterator[str]:
    def texts() -> Iterator[Iterable[str]]:
        encoding = "utf-8" if source.transcoded else None
        for block in source.blocks:
            encoding = encoding or code_page_that_spells(block, options.expected_names)
            try:
                text = block.decode(encoding or "utf-8")
            except UnicodeDecodeError:
                notes.note("not UTF-8, so read as Windows-1252; --encoding names another code page")
                text = block.decode("utf-8", WESTERN)
            yield io.StringIO(text, newline="")

    return chain.from_iterable(texts())


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _delimited_rows(
    name: str,
    lines: Iterator[str],
    above: int,
    delimiter: str,
    headers: list[str],
    options: ReadOptions,
    notes: ReadNotes,
) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    width, last_header, line = len(headers), headers[-1] if headers else "", above
    try:
        for cells in reader:
            start, line = line + 1, above + reader.line_num
            if len(cells) == width and (cells[0] or cells[-1]) and cells[-1] != last_header:
                yield start, cells
            elif not (filled := [loose(cell) for cell in cells if cell.strip()]):
                continue
            elif filled == [loose(header) for header in headers if header]:
                notes.note("skipped a repeat of the header", start)
            elif len(cells) >= width and not "".join(cells[width:]).strip():
                yield start, cells
            elif len(cells) == 1:
                notes.reject(start, Rejected("malformed", f"it has one cell, and the header has {width}"))
            else:
                problem = f"it has {len(cells)} cells, and the header has {width}"
                if delimiter == "," and len(cells) > width and re.search(r"\d,\d", ",".join(cells)):
                    problem += "; a number with a comma needs quotes"
                _refuse(name, start, Rejected("malformed", problem), options, notes)
    except csv.Error as error:
        raise InvalidInputError(
            f"{name}, line {line + 1}: a quote is misplaced or a cell is too long ({error})"
        ) from None


def _refuse(name: str, line: int, rejection: Rejected, options: ReadOptions, notes: ReadNotes) -> None:
    """Leaving out rows for what they hold can bias a result, so it takes the user's consent."""
    if not options.skip_bad_rows:
        raise InvalidInputError(
            f"{name}, line {line}: {rejection}. --skip-bad-rows goes on without such rows"
        )
    notes.reject(line, rejection)
