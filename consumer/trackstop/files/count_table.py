"""Counts from a table of users or of counts. All its users are mature."""

import math
from collections.abc import Iterator

from trackstop.events.fields import refuse_future
from trackstop.files.spill import Record, group_by_user
from trackstop.files.tables import CountRow, Table
from trackstop.files.tally import Cell, Tally, epoch_of
from trackstop.model import limits
from trackstop.model.counts import Counts
from trackstop.model.events import Rejected
from trackstop.model.experiment import Experiment
from trackstop.model.units import Micros
from trackstop_allocator.errors import InvalidInputError

_ROUNDING = 1e-4  # Exported sums are often rounded, which can put the squares just under their least value.


def count_table(experiment: Experiment, table: Table, *, now: Micros) -> Counts:
    require_segments(experiment, table)
    tally = Tally(experiment)
    notes = table.sheet.notes
    if table.holds_counts:
        _add_cells(experiment, table, tally)
    else:
        _add_users(experiment, table, tally, now)
    counts = tally.counts(notes.rejected)
    if not counts.users.any() and (cause := notes.first_rejection()):
        raise InvalidInputError(f"{table.name}: no row can be used; {cause}")
    return counts


def require_segments(experiment: Experiment, table: Table) -> None:
    if experiment.reads_segments and experiment.default_segment is None:
        table.require("segment", f", and {experiment.name!r} has segments")
    elif experiment.reads_segments and "segment" not in table.columns:
        table.sheet.notes.doubt(
            f"there is no segment column, so every row is in {experiment.default_segment!r}"
        )


def _add_users(experiment: Experiment, table: Table, tally: Tally, now: Micros) -> None:
    notes, metric = table.sheet.notes, experiment.metric
    untimed = now + limits.MAX_AHEAD + 1

    def identified() -> Iterator[Record]:
        for row in table.users(experiment.name, metric.family):
            try:
                cell = tally.cell_of(row.arm, row.segment)
                if row.ts is not None:
                    refuse_future(row.ts, now)
            except Rejected as rejection:
                notes.reject(row.line, rejection)
                continue
            value = 1.0 if row.value and metric.family == "bernoulli" else row.value
            epoch = epoch_of(row.epoch, row.ts)
            if row.user is None:
                tally.add_user(row.ts, epoch, cell, value)
            else:
                yield row.user, untimed if row.ts is None else row.ts, epoch, cell, value

    repeated = 0
    for rows in group_by_user(identified()):
        _, first, epoch, cell, outcome = min(rows)
        if len(rows) > 1:
            # As for the events that `send` makes of them: rows that agree in time and value are one.
            repeated += 1
            tally.note_arms([row[3] for row in rows])
            conversions = {(row[1], row[4]) for row in rows if row[1] <= first + metric.window}
            outcome = math.fsum(value for _, value in conversions)
        tally.add_user(None if first == untimed else first, epoch, cell, outcome)
    if repeated:
        notes.doubt(f"users with several rows ({repeated:,}) count once, with their distinct values added")


def _add_cells(experiment: Experiment, table: Table, tally: Tally) -> None:
    notes, metric = table.sheet.notes, experiment.metric
    if metric.family == "gaussian" and metric.variances is None:
        table.require("squares", ", the sum of squared outcomes that a gaussian metric needs")
    if metric.family == "poisson" and experiment.method == "epoch" and "squares" not in table.columns:
        notes.doubt("without squares the variance is taken to equal the mean; real counts often vary more")
    if metric.cap is not None and metric.family != "bernoulli":
        notes.doubt("metric.cap cannot be applied to sums, so they are taken as already capped")
    for row in table.counts(experiment.name, whole=metric.family != "gaussian"):
        try:
            cell = tally.cell_of(row.arm, row.segment)
        except Rejected as rejection:
            notes.reject(row.line, rejection)
            continue
        try:
            squares = _squares(experiment, row, cell)
            nonzero = _nonzero(experiment, row, squares)
        except Rejected as rejection:
            table.sheet.refuse(row.line, rejection)
            continue
        epoch = epoch_of(row.epoch, row.ts)
        tally.add_cell(
            row.ts, epoch, cell, users=row.users, total=row.total, squares=squares, nonzero=nonzero
        )


def _nonzero(experiment: Experiment, row: CountRow, squares: float) -> float:
    """How many outcomes are not 0, which tells thin data. Raises Rejected."""
    if row.nonzero is not None:
        if not 0 <= row.nonzero <= row.users:
            raise Rejected("bad_value", f"nonzero must be from 0 to the row's users, not {row.nonzero:g}")
        return row.nonzero
    if not squares:
        return 0.0
    # By Cauchy and Schwarz it is at least this. For outcomes of 0 and 1 that is exact.
    least = row.total * (row.total / squares)
    signed = (
        row.total < 0 or least < 1 - _ROUNDING
    )  # Outcomes of both signs cancel, and the bound says nothing.
    return row.users if signed or experiment.metric.variances else min(row.users, least)


def _squares(experiment: Experiment, row: CountRow, cell: Cell) -> float:
    """The row's own, or what the family implies. Raises Rejected for sums that no users could have."""
    metric, users, total = experiment.metric, row.users, row.total
    most = users * (1 if metric.family == "bernoulli" else limits.MAX_VALUE)
    if not abs(total) <= most or (metric.family != "gaussian" and (total < 0 or total % 1)):
        raise Rejected(
            "bad_value", f"{users:g} users cannot have a total of {total:g} in a {metric.family} metric"
        )
    if metric.family == "bernoulli" or not users:
        return total
    least = total * total / users
    if row.squares is not None:
        if not least * (1 - _ROUNDING) <= row.squares <= users * limits.MAX_VALUE**2:
            problem = f"must be the sum of squared outcomes, at least {least:g} here, not {row.squares:g}"
            raise Rejected("bad_value", f"squares {problem}")
        return max(least, row.squares)
    if metric.family == "poisson":
        return total + least
    if metric.variances is None:
        raise Rejected("missing_field", "squares is empty")
    arm, segment = divmod(cell, len(experiment.segment_names))
    return (users - 1) * metric.variances[arm][segment] + least
