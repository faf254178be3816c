"""Columns that are lined up with spaces, as R, pandas and terminals print them."""

import csv
import re
from collections.abc import Collection, Sequence

from trackstop.files.sheet import known_headers

_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')
_PHRASE = re.compile(r'"[^"]*"(?!\S)|\S+(?: \S+)*')  # Single spaces are inside a cell.
_COMMENT = re.compile(r"\s*# ")
_RULE = re.compile(r"[-=+\s]*")


class AlignedColumns:
    def __init__(self, header: str, pattern: re.Pattern[str], following: Sequence[str]) -> None:
        rows = [_texts(_WORD, line) for line in following if not _RULE.fullmatch(line)]
        if _COMMENT.match(header) and all(len(row) < len(_texts(_WORD, header)) for row in rows):
            header = header.replace("#", " ", 1) if "  " in header else header.replace("# ", "", 1)
        self._places = [match.span() for match in pattern.finditer(header.expandtabs())]
        self.headers = _texts(pattern, header)
        self._is_delimited = all(
            len(_parted(line)) == len(self.headers) for line in (header, *following) if line.strip()
        )
        numbered = all(len(row) > len(self.headers) and row[0].isdigit() for row in rows)
        if (
            rows
            and numbered
            and len({row[0] for row in rows}) == len(rows)
            and self._is_index(header, following)
        ):
            self.headers.insert(0, "")
            self._places.insert(0, (0, self._places[0][0]))

    def cells(self, line: str) -> list[str]:
        """A row that does not fit the header keeps its own number of cells, for the caller to refuse."""
        if _RULE.fullmatch(line):
            return []
        if self._is_delimited and len(cells := _parted(line)) == len(self.headers):
            return cells
        for pattern in (_PHRASE, _WORD):
            if len(cells := _texts(pattern, line)) == len(self.headers):
                return cells
            if placed := self._by_position(pattern, line):
                return placed
        return cells

    def _by_position(self, pattern: re.Pattern[str], line: str) -> list[str] | None:
        """For a row with empty cells: each text must lie under one header of its own."""
        cells = [""] * len(self.headers)
        for match in pattern.finditer(line.expandtabs()):
            under = [
                at
                for at, (start, end) in enumerate(self._places)
                if start < match.end() and match.start() < end
            ]
            if len(under) != 1 or cells[under[0]]:
                return None
            cells[under[0]] = match[0].strip('"')
        return cells

    def _is_index(self, header: str, following: Sequence[str]) -> bool:
        """Row numbers have no header. They stand left of the first one, or R has put them in quotes."""
        return header.startswith(" ") or all(line.startswith('"') for line in following if line.strip())


def find_aligned_header(
    lines: Sequence[str], wanted: Collection[str], other_width: int
) -> tuple[int, AlignedColumns] | None:
    """The header's index and columns, if spaces part them better than a delimiter that gave `other_width`."""

    def likeness(candidate: tuple[int, re.Pattern[str]]) -> tuple[int, int]:
        cells = _texts(candidate[1], lines[candidate[0]])
        known = known_headers(cells, wanted)
        return known, known - len(cells) if known else len(cells) > 1

    at, pattern = max(((at, each) for at in range(len(lines)) for each in (_PHRASE, _WORD)), key=likeness)
    headers = _texts(pattern, lines[at])
    if len(headers) < 2 or (other_width > 1 and known_headers(headers, wanted) < 2):
        return None
    return at, AlignedColumns(lines[at], pattern, lines[at + 1 :])


def _parted(line: str) -> list[str]:
    """For a file in which every single space parts two cells, of which some may be empty."""
    try:
        return next(csv.reader([line], delimiter=" "), [])
    except csv.Error:
        return []


def _texts(pattern: re.Pattern[str], line: str) -> list[str]:
    return [text.strip('"') for text in pattern.findall(line)]
