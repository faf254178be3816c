"""Counts from a table of counts. All its users are mature."""

import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, groupby, pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtr

from trackstop.files.count.grouping import CellSums, MetricSums, arrivals_of, assemble, with_metric
from trackstop.files.count.sums import Given, RowSums, SumsReader, given_in
from trackstop.files.count.users import cell_finder
from trackstop.files.read.options import ReadNotes
from trackstop.files.read.sheet import loose
from trackstop.files.read.tables import CountReader, Table, reader_of, sum_key
from trackstop.model.counts import Counts, minute_epoch, slice_width
from trackstop.model.events import Rejected
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.limits import MAX_VALUE
from trackstop.model.report import ReportWarning
from trackstop.model.sums import Floats, Ints, PairedSums, Sums
from trackstop.model.units import Micros
from trackstop_allocator.errors import InvalidInputError

# What the unread columns of a table of counts say of its rows: their order, and which follow each other.
#
# A dashboard's export often has a date and a country or a device that no flag names. They change no sum, but
# running totals can be neither noticed nor read without them.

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


Suspicion = Literal["possible", "certain"]

_TOO_ALIKE = 1e-4
_EVEN_STEPS = 2.5


@dataclass(frozen=True, kw_only=True, slots=True)
class Snapshot:
    """A row of counts. The rows of one `series` have the same arm, and the same text as their segment."""

    where: str
    series: int
    cell: int
    ts: Micros | None
    epoch: int | None
    given: Given
    unread: Sequence[int]
    """As `UnreadColumns` reads them."""

    @property
    def moment(self) -> tuple[int, int]:
        return self.ts or 0, self.epoch or 0


def increments(
    name: str, rows: Iterable[Snapshot], check: Callable[[Given, int], object]
) -> Iterator[Snapshot]:
    """What each moment added to each series. `check` raises Rejected for sums that no users could have.

    Late outcomes of earlier users can make a step impossible, such as more buyers than new users. It is then
    joined with the steps before it, in every series, so that arms are still compared over the same time.
    """
    states: list[dict[int, Snapshot]] = [{}]
    for _, group in groupby(sorted(_one_for_each_moment(name, rows), key=_moment), key=_moment):
        state = states[-1] | {row.series: row for row in group}
        for row in state.values():
            _require_growth(name, states[-1].get(row.series), row)
        while len(states) > 1 and not _is_possible(_step(states[-1], state), check):
            states.pop()
        states.append(state)
    for earlier, later in pairwise(states):
        yield from _step(earlier, later)


def suspect(series: Sequence[Floats], *, timed: bool) -> Suspicion | None:
    """Whether rows look like running totals. Each series is [rows, 3]: users, total and scatter.

    Its rows are in order of time if `timed`, and else as in the file. Growing traffic also gives rows that
    only rise. But successive running totals share most of their users, so their means differ by less than
    chance.
    """
    series = [rows for rows in series if len(rows) > 1]
    if not series or max(map(len, series)) < 3:
        return None
    by_size = [rows[np.lexsort((rows[:, 1], rows[:, 0]))] for rows in series]
    orders = [series] if timed else [series, [rows[::-1] for rows in series]]
    could_rise = not timed and _only_rises(by_size)
    rises = any(map(_only_rises, orders)) or (could_rise and all(map(_rises_evenly, by_size)))
    if (rises or could_rise) and _are_too_alike(by_size):
        return "certain" if rises else "possible"
    return "possible" if rises else None


def _only_rises(series: Sequence[Floats]) -> bool:
    """Totals may fall a little, or be of either sign, as with refunds. Then the users alone must tell."""
    steps = np.concatenate([np.diff(rows[:, :2], axis=0) for rows in series])
    users, totals = steps[:, 0], steps[:, 1]
    if (users < 0).any():
        return False
    if (totals >= 0).all():
        return bool(((users > 0) | (totals > 0)).mean() > 0.5) and (
            len(steps) >= 8 or bool((users > 0).any())
        )
    return bool((users > 0).all()) and len(steps) >= 8 and _are_too_alike(series)


def _rises_evenly(rows: Floats) -> bool:
    """Whether the users go up from 0 in like steps, as those of separate days or countries rarely would."""
    steps = np.diff(rows[:, 0], prepend=0)
    return len(rows) >= 4 and bool(steps.max() <= _EVEN_STEPS * steps.min())


def _are_too_alike(series: Sequence[Floats]) -> bool:
    """Whether means of successive rows are closer than those of different users could be."""
    statistic, pairs = 0.0, 0
    for rows in series:
        filled = rows[(rows[:, 0] > 1) & (rows[:, 2] > 0)]
        filled = filled[len(filled) % 2 :]  # Pairs that share no row are independent.
        users, total, scatter = filled.T
        mean, variance = total / users, scatter / (users * (users - 1))
        statistic += float(((mean[1::2] - mean[::2]) ** 2 / (variance[1::2] + variance[::2])).sum())
        pairs += len(filled) // 2
    return pairs >= 4 and bool(chdtr(pairs, statistic) < _TOO_ALIKE)


def _moment(row: Snapshot) -> tuple[int, int]:
    return row.moment


def _one_for_each_moment(name: str, rows: Iterable[Snapshot]) -> list[Snapshot]:
    """Without times or epochs, the row with most users is the last, and it alone counts."""
    groups: defaultdict[tuple[int, tuple[int, int]], list[Snapshot]] = defaultdict(list)
    for row in rows:
        groups[row.series, row.moment].append(row)
    kept, undated = [], []
    for first, *others in groups.values():
        if first.ts is None and first.epoch is None:
            undated.append(max([first, *others], key=lambda row: (row.given["users"], row.given["total"])))
        elif other := next((row for row in others if row.given != first.given), None):
            raise InvalidInputError(
                f"{name}, {other.where}: {first.where} has other running totals for the same arm, segment "
                "and time; if another column tells them apart, name it with --segment-column"
            )
        else:
            kept.append(first)
    if kept and undated:
        raise InvalidInputError(f"{name}, {undated[0].where}: with --cumulative, every row needs its time")
    return kept or undated


def _require_growth(name: str, earlier: Snapshot | None, later: Snapshot) -> None:
    if earlier and later.given["users"] < earlier.given["users"]:
        raise InvalidInputError(
            f"{name}, {later.where}: its {later.given['users']:,.0f} users are fewer than the earlier "
            f"{earlier.given['users']:,.0f} of {earlier.where}, so they are no running total"
        )


def _step(earlier: dict[int, Snapshot], later: dict[int, Snapshot]) -> Iterator[Snapshot]:
    last = max(later.values(), key=_moment)
    for series, row in later.items():
        if (before := earlier.get(series)) is not row:
            known = before.given if before and before.given["users"] else dict.fromkeys(row.given, 0.0)
            added = {key: value - known[key] for key, value in row.given.items() if key in known}
            yield replace(row, ts=last.ts, epoch=last.epoch, given=added)


def _is_possible(step: Iterable[Snapshot], check: Callable[[Given, int], object]) -> bool:
    try:
        for row in step:
            check(row.given, row.cell)
    except Rejected:
        return False
    return True


_HELD_BACK = ReportWarning(
    kind="data_file", message="No verdict is given while the rows look like running totals."
)
_PLACE = np.dtype([(name, np.int64) for name in ("series", "cell", "ts", "epoch")])
_RUNNING_TOTALS = (
    "the users and totals of every arm only rise, so the rows may be running totals, which must not be "
    "added up; --cumulative reads them as such, and --no-cumulative confirms that each row has its own users"
)


def count_cells(experiment: Experiment, tables: Iterator[Table], name: str) -> Counts:
    """`tables` all have the same columns."""
    first = next(tables)
    options, reader = first.sheet.options, SumsReader(experiment, first)
    unread = UnreadColumns(first)
    rows = _rows(experiment, chain([first], tables), reader, unread)
    if options.cumulative:
        if centred := [key for key in first.labelled if key.endswith(("scatter", "cross"))]:
            raise InvalidInputError(
                f"{name}: --cumulative needs squares and products, in place of {centred[0]}"
            )
        totals = _in_series([row for row, _ in rows], unread, first.sheet.notes)
        steps = increments(name, totals, reader.read)
        rows = ((step, reader.read(step.given, step.cell)) for step in steps)

    placed, others, numbers = array("q"), array("q"), array("d")
    in_cycles = {
        metric.label: np.zeros(len(experiment.segment_names))
        for metric in reader.metrics
        if sum_key(metric.label, "cycle_users") in first.labelled
    }
    weights = {
        label: array("d")
        for label in in_cycles
        if sum_key(label, "cycle_weight") in first.labelled and "epoch" in first.columns
    }
    for row, sums in rows:
        for label, column in weights.items():
            column.append(min(max(row.given.get(sum_key(label, "cycle_weight"), 0), 0), MAX_VALUE))
        for label, users in in_cycles.items():
            users[row.cell % len(users)] += min(
                max(row.given.get(sum_key(label, "cycle_users"), 0), 0), MAX_VALUE
            )
        epoch = row.epoch if row.epoch is not None else 0 if row.ts is None else minute_epoch(row.ts)
        placed.extend((row.series, row.cell, NO_TIME if row.ts is None else row.ts, epoch))
        others.extend(row.unread)
        numbers.extend(chain.from_iterable(sums))
    places = np.frombuffer(placed, _PLACE)
    table = np.frombuffer(numbers).reshape(len(places), len(reader.metrics), len(RowSums._fields))
    by_label = {metric.label: _as_sums(metric, table[:, at]) for at, metric in enumerate(reader.metrics)}
    counts = _add_up(experiment, places, by_label)
    for label, users in in_cycles.items():
        counts = with_metric(counts, label, in_whole_cycles=users.round())
    for label, column in weights.items():
        by_cell, rows_of_epochs = (
            np.zeros(counts.users.shape),
            counts.epochs.searchsorted(places["epoch"], "right"),
        )
        by_cell.flat[(rows_of_epochs - 1) * math.prod(by_cell.shape[1:]) + places["cell"]] = column
        counts = with_metric(counts, label, cycle_weights=by_cell)
    if options.cumulative is None and not first.is_export:
        by_row = np.frombuffer(others, np.int64).reshape(len(places), 1 + len(unread.labels))
        counts = _question_rising_rows(counts, places, by_row, by_label[""], first.sheet.notes)
    return counts


def _rows(
    experiment: Experiment, tables: Iterator[Table], sums: SumsReader, unread: UnreadColumns
) -> Iterator[tuple[Snapshot, list[RowSums]]]:
    cell_of = cell_finder(experiment)
    series: dict[tuple[int, str], int] = {}
    for table in tables:
        table.require_segments(experiment)
        notes, reader = table.sheet.notes, reader_of(table)
        assert isinstance(reader, CountReader)
        read_others = unread.reader(table)
        for line, cells in table.sheet.rows:
            if (row := reader.read(line, cells)) is None:
                continue
            try:
                cell = cell_of(row.arm, row.segment)
            except Rejected as rejection:
                notes.reject(row.line, rejection)
                continue
            try:
                read = sums.read(given := given_in(row), cell)
            except Rejected as rejection:
                table.sheet.refuse(row.line, rejection)
                continue
            number = series.setdefault((cell, (row.segment or "").casefold()), len(series))
            where = notes.where(row.line)
            yield (
                Snapshot(
                    where=where,
                    series=number,
                    cell=cell,
                    ts=row.ts,
                    epoch=row.epoch,
                    given=given,
                    unread=read_others(cells),
                ),
                read,
            )


def _as_sums(metric: Metric, table: Floats) -> Sums:
    """From [rows, RowSums]."""
    named = dict(zip(RowSums._fields, table.T, strict=True))
    paired = PairedSums(total=named.pop("x_total"), scatter=named.pop("x_scatter"), cross=named.pop("cross"))
    return Sums(**named, paired=paired if metric.per is not None or metric.covariate else None)


def _add_up(experiment: Experiment, places: NDArray[np.void], by_label: dict[str, Sums]) -> Counts:
    order = np.lexsort((places["cell"], places["epoch"]))
    epochs, cells = places["epoch"][order], places["cell"][order]

    def between(first: int, last: int) -> CellSums:
        rows = slice(epochs.searchsorted(first), epochs.searchsorted(last, side="right"))
        starts = np.flatnonzero(np.diff(epochs[rows], prepend=-1) | np.diff(cells[rows], prepend=-1))
        metrics = {}
        for label, sums in by_label.items():
            chosen = sums.map(lambda values: values[order[rows]])
            metrics[label] = MetricSums(chosen.merged(starts) if len(starts) else chosen, None)
        return CellSums(epochs=epochs[rows][starts], cells=cells[rows][starts], metrics=metrics)

    slices, segments = places["ts"] // slice_width(experiment), places["cell"] % len(experiment.segment_names)
    timed = places["ts"] != NO_TIME
    arrivals = {
        label: arrivals_of(experiment, slices, segments, sums.users * timed)
        for label, sums in by_label.items()
    }
    return assemble(experiment, np.unique(epochs), between, arrivals)


def _in_series(rows: list[Snapshot], unread: UnreadColumns, notes: ReadNotes) -> list[Snapshot]:
    """Running totals, with a series for each label that has totals of its own."""
    if not rows:
        return rows
    series, others = np.array([row.series for row in rows]), np.array([row.unread for row in rows])
    moments = np.column_stack([[row.moment for row in rows], others[:, 0]])
    sums = np.array([(row.given["users"], row.given["total"]) for row in rows])
    labels = others[:, 1:]
    parted = told_apart(series, moments, sums, labels) if _differ(moments) else None
    if parted is not None and parted.max() <= series.max():
        return rows
    by_label = zip(unread.labels, labels.T, strict=True)
    varying = [header for header, label in by_label if split(series, label[:, None]).max() > series.max()]
    headers = " and ".join(map(repr, varying))
    if parted is not None:
        notes.doubt(f"rows of one arm and time differ in {headers}, so their running totals are added up")
        return [replace(row, series=number) for row, number in zip(rows, parted.tolist(), strict=True)]
    if varying:
        notes.doubt(
            f"the rows of an arm are read as one running total, whatever their {headers}; "
            "if each has a total of its own, name that column with --segment-column"
        )
    return rows


def _differ(rows: Ints) -> bool:
    return bool((rows != rows[:1]).any())


def _question_rising_rows(
    counts: Counts, places: NDArray[np.void], others: Ints, goal: Sums, notes: ReadNotes
) -> Counts:
    """`others` holds what `UnreadColumns` read of each row."""
    moments, labels = np.column_stack([places["ts"], places["epoch"], others[:, 0]]), others[:, 1:]
    sums = np.column_stack([goal.users, goal.total, goal.scatter])
    timed = _differ(moments)
    parted = told_apart(places["series"], moments, sums, labels) if timed else None
    choices = [labels[:, :0], *(label[:, None] for label in labels.T), labels]
    for series in [split(places["series"], by) for by in choices] if parted is None else [parted]:
        order = np.lexsort((*moments.T[::-1], series))
        rows = np.split(sums[order], np.flatnonzero(np.diff(series[order])) + 1)
        if suspicion := suspect(rows, timed=timed):
            notes.doubt(_RUNNING_TOTALS)
            return replace(counts, faults=(_HELD_BACK,)) if suspicion == "certain" else counts
    return counts
