"""Sheets from JSON Lines."""

from collections.abc import Collection, Iterator
from decimal import Decimal
from typing import Any

from trackstop.events import framing
from trackstop.files import sheet
from trackstop.files.delimited import TextLines
from trackstop.files.notes import ReadNotes
from trackstop.files.options import ReadOptions
from trackstop.files.sheet import Row, Sheet, loose
from trackstop.files.source import Source
from trackstop.model.events import Rejected
from trackstop_allocator.errors import InvalidInputError


def first_objects(source: Source) -> list[dict[str, Any]]:
    """The JSON objects among the first lines."""
    objects = []
    for line in source.head.splitlines()[: sheet.SAMPLE_ROWS]:
        try:
            if line.rstrip().endswith(b"}"):
                objects.append(framing.parse_object(framing.unframe(line)))
        except Rejected:
            continue
    return objects


def open_json_table(source: Source, wanted: Collection[str], options: ReadOptions, notes: ReadNotes) -> Sheet:
    """The columns are the keys of the first lines."""
    headers = list(dict.fromkeys(loose(key) for record in first_objects(source) for key in record))
    late = set(wanted).difference(headers)

    def rows() -> Iterator[Row]:
        spellings: dict[str, str] = {}
        for number, line in enumerate(TextLines(source, options, notes), 1):
            if not line.strip():
                continue
            try:
                record = framing.parse_object(framing.unframe(line.encode()))
            except Rejected as rejection:
                sheet.refuse(source.name, number, rejection, options, notes)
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

    sample, everything = sheet.sampled(rows())
    return Sheet(
        name=source.name,
        headers=headers,
        sample=sample,
        batches=iter([everything]),
        options=options,
        notes=notes,
        decimals=dict.fromkeys(range(len(headers)), options.decimal or "."),
    )


def _as_cell(value: object) -> str:
    if isinstance(value, Decimal) and value.is_finite() and abs(value.adjusted()) < 100:
        return f"{value.to_integral_value() if value == value.to_integral_value() else value:f}"
    text = "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    return text.encode("utf-8", "backslashreplace").decode()
