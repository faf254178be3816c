"""Counts from a table of counts. All its users are mature."""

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
from trackstop.files.sums_of_rows import RowSums, SumsReader, given_in
from trackstop.files.tables import Table, sum_key
from trackstop.model.counts import Counts, slice_width
from trackstop.model.events import Rejected
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.limits import MAX_VALUE
from trackstop.model.periods import minute_epoch
from trackstop.model.sums import Floats, PairedSums, Sums
from trackstop_allocator.errors import InvalidInputError

HELD_BACK = "No verdict is given while the rows look like running totals."

_PLACE = np.dtype([(name, np.int64) for name in ("series", "cell", "ts", "epoch")])
_NO_TIME = -1
_RUNNING_TOTALS = (
    "the users and totals of every arm only rise, so the rows may be running totals, which must not be "
    "added up; --cumulative reads them as such, and --no-cumulative confirms that each row has its own users"
)


def count_cells(experiment: Experiment, tables: Iterator[Table], name: str) -> Counts:
    """`tables` all have the same columns."""
    first = next(tables)
    options, reader = first.sheet.options, SumsReader(experiment, first)
    rows = _rows(experiment, chain([first], tables), reader)
    if options.cumulative:
        if centred := [key for key in first.labelled if key.endswith(("scatter", "cross"))]:
            raise InvalidInputError(
                f"{name}: --cumulative needs squares and products, in place of {centred[0]}"
            )
        steps = running_totals.increments(name, (row for row, _ in rows), reader.read)
        rows = ((step, reader.read(step.given, step.cell)) for step in steps)

    placed, numbers = array("q"), array("d")
    in_cycles = {
        metric.label: np.zeros(len(experiment.segment_names))
        for metric in reader.metrics
        if sum_key(metric.label, "cycle_users") in first.labelled
    }
    for row, sums in rows:
        for label, users in in_cycles.items():
            users[row.cell % len(users)] += min(
                max(row.given.get(sum_key(label, "cycle_users"), 0), 0), MAX_VALUE
            )
        epoch = row.epoch if row.epoch is not None else 0 if row.ts is None else minute_epoch(row.ts)
        placed.extend((row.series, row.cell, _NO_TIME if row.ts is None else row.ts, epoch))
        numbers.extend(chain.from_iterable(sums))
    places = np.frombuffer(placed, _PLACE)
    table = np.frombuffer(numbers).reshape(len(places), len(reader.metrics), len(RowSums._fields))
    by_label = {metric.label: _as_sums(metric, table[:, at]) for at, metric in enumerate(reader.metrics)}
    counts = _add_up(experiment, places, by_label)
    for label, users in in_cycles.items():
        counts = with_metric(counts, label, in_whole_cycles=users.round())
    if options.cumulative is None and not first.is_export:
        counts = _question_rising_rows(counts, places, by_label[""], first.sheet.notes)
    return counts


def _rows(
    experiment: Experiment, tables: Iterator[Table], sums: SumsReader
) -> Iterator[tuple[Snapshot, list[RowSums]]]:
    cell_of = cell_finder(experiment)
    series: dict[tuple[int, str], int] = {}
    for table in tables:
        table.require_segments(experiment)
        notes, reader = table.sheet.notes, reader_of(table)
        assert isinstance(reader, CountReader)
        for row in reader:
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
                Snapshot(where=where, series=number, cell=cell, ts=row.ts, epoch=row.epoch, given=given),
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
    timed = places["ts"] != _NO_TIME
    arrivals = {
        label: arrivals_of(experiment, slices, segments, sums.users * timed)
        for label, sums in by_label.items()
    }
    return assemble(experiment, np.unique(epochs), between, arrivals)


def _question_rising_rows(counts: Counts, places: NDArray[np.void], goal: Sums, notes: ReadNotes) -> Counts:
    order = np.lexsort((places["epoch"], places["ts"], places["series"]))
    rows = np.column_stack([goal.users, goal.total, goal.scatter])[order]
    series = np.split(rows, np.flatnonzero(np.diff(places["series"][order])) + 1)
    timed = len(np.unique(places[["ts", "epoch"]])) > 1
    if suspicion := running_totals.suspect(series, timed=timed):
        notes.doubt(_RUNNING_TOTALS)
    return replace(counts, faults=(HELD_BACK,)) if suspicion == "certain" else counts
