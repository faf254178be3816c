"""Counts from a table of counts. All its users are mature."""

import math
from array import array
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from trackstop.files import running_totals
from trackstop.files.assembly import CellSums, MetricSums, arrivals_of, assemble, with_metric
from trackstop.files.count_users import cell_finder
from trackstop.files.notes import ReadNotes
from trackstop.files.rows import CountReader, reader_of
from trackstop.files.running_totals import Snapshot
from trackstop.files.series import NO_TIME, UnreadColumns, split, told_apart
from trackstop.files.sums_of_rows import RowSums, SumsReader, given_in
from trackstop.files.tables import Table, sum_key
from trackstop.model.counts import Counts, slice_width
from trackstop.model.events import Rejected
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.limits import MAX_VALUE
from trackstop.model.periods import minute_epoch
from trackstop.model.report import ReportWarning
from trackstop.model.sums import Floats, Ints, PairedSums, Sums
from trackstop_allocator.errors import InvalidInputError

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
        steps = running_totals.increments(name, totals, reader.read)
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
        if suspicion := running_totals.suspect(rows, timed=timed):
            notes.doubt(_RUNNING_TOTALS)
            return replace(counts, faults=(_HELD_BACK,)) if suspicion == "certain" else counts
    return counts
