"""What the unread columns of a table of counts say of its rows: their order, and which follow each other.

A dashboard's export often has a date and a country or a device that no flag names. They change no sum, but
running totals can be neither noticed nor read without them.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from trackstop.files.sheet import loose
from trackstop.files.tables import Table
from trackstop.model.events import Rejected
from trackstop.model.sums import Floats, Ints

NO_TIME = -1

_TIME_WORDS = frozenset(("timestamp", "time", "date", "day", "week", "month", "hour", "period", "dt", "ds"))
_MOST_LABELS = 4


class UnreadColumns:
    def __init__(self, first: Table) -> None:
        sheet, is_timed = first.sheet, not {"ts", "epoch"}.isdisjoint(first.columns)
        names = [loose(header) for header in sheet.headers]
        unread = [at for at in first.unread if names.count(names[at]) == 1]
        times = [at for at in unread if _holds_times(first, at)]
        self._time = sheet.headers[times[0]] if times and not is_timed else None
        labels = [at for at in unread if at not in times and _holds_labels(first, at)]
        self.labels = [sheet.headers[at] for at in labels[:_MOST_LABELS]]
        self._numbers: dict[str, int] = {}

    def reader(self, table: Table) -> Callable[[list[str]], list[int]]:
        """A function from a row's cells to its time or NO_TIME, and then a number for each of its labels."""
        sheet, numbers = table.sheet, self._numbers
        time_at = sheet.column(self._time) if self._time else None
        times = None if time_at is None else sheet.times(time_at)
        positions = [sheet.column(header) for header in self.labels]

        def read(cells: list[str]) -> list[int]:
            time = None
            if times and time_at is not None:
                with suppress(Rejected):
                    time = times.read(cells[time_at])
            texts = ("" if at is None else cells[at].strip() for at in positions)
            return [NO_TIME if time is None else time, *(numbers.setdefault(t, len(numbers)) for t in texts)]

        return read


def told_apart(series: Ints, moments: Ints, sums: Floats, labels: Ints) -> Ints | None:
    """The series, parted by as few labels as leaves each with one row for each moment. None if none do.

    `moments` and `sums` are [N, any], and `labels` is [N, L]. A row may be repeated.
    """
    each = [[at] for at in range(labels.shape[1])]
    for chosen in ([], *each, list(range(labels.shape[1]))):
        parted = split(series, labels[:, chosen])
        placed = split(parted, moments)
        if placed.max(initial=0) == split(placed, sums).max(initial=0):
            return parted
    return None


def split(series: Ints, by: Ints | Floats) -> Ints:
    """Numbers from 0, which are equal for the rows that agree in `series` and in all columns of `by`."""
    for column in by.T:
        values, numbers = np.unique(column, return_inverse=True)
        series = np.unique(series * len(values) + numbers, return_inverse=True)[1]
    return series


def _filled(table: Table, index: int) -> Sequence[str]:
    return [text for cells in table.sheet.sample if (text := cells[index].strip())]


def _holds_times(table: Table, index: int) -> bool:
    """Numbers are times only under a header that says so."""
    texts, times = set(_filled(table, index)), table.sheet.times(index)
    is_named = not _TIME_WORDS.isdisjoint(loose(table.sheet.headers[index]).split("_"))
    if len(texts) < 2 or (
        not is_named and any(text.replace(",", "").replace(".", "").isdigit() for text in texts)
    ):
        return False
    try:
        return all(times.read(text) is not None for text in texts)
    except Rejected:
        return False


def _holds_labels(table: Table, index: int) -> bool:
    """Each label is in several rows of each arm, as a rate or another sum is not."""
    texts = _filled(table, index)
    return 2 <= len(set(texts)) <= len(texts) / 4
