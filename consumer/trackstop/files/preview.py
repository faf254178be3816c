"""What `check` needs of a file: the outcome of each record, and the faults that only a whole table shows."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from trackstop.files.analysis import analyze
from trackstop.files.data import Data
from trackstop.files.event_faults import distinct_arms
from trackstop.files.logs import Log, Reading
from trackstop.files.options import Flags
from trackstop.files.paths import STANDARD_INPUT
from trackstop.files.rows import reader_of, require_own_rows
from trackstop.files.source import BLOCK_BYTES, copied
from trackstop.files.tables import CountRow, Table, UserRow
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.report import ReportWarning
from trackstop.model.units import Micros
from trackstop_allocator.errors import InvalidInputError

_ABOUT_THE_DATA = ("data_file", "little_overlap", "placeholder_ids", "two_arms", "sample_ratio")


@contextmanager
def rereadable(paths: list[str]) -> Iterator[list[str]]:
    """The same paths, but for standard input and pipes, which become temporary files."""
    with ExitStack() as stack:

        def kept(path: str) -> str:
            if path != STANDARD_INPUT and not _is_pipe(path):
                return path
            pipe = sys.stdin.buffer if path == STANDARD_INPUT else stack.enter_context(Path(path).open("rb"))
            return stack.enter_context(copied(iter(partial(pipe.read, BLOCK_BYTES), b""))).name

        yield [kept(path) for path in paths]


def outcomes(data: Data, now: Micros) -> Iterator[tuple[str, Reading | UserRow | CountRow]]:
    """Where each record is, and what it is read as."""
    for part in data.parts:
        for line, outcome in part.events(now) if isinstance(part, Log) else _rows(part):
            yield data.notes.where(line), outcome
    if isinstance(data.first, Table) and (experiment := data.first.sheet.options.experiment):
        require_own_rows(data.name, experiment.name, data.notes)


def table_warnings(
    paths: list[str], table: Table, flags: Flags, *, arms: Mapping[str, int], now: Micros
) -> list[ReportWarning]:
    """What `analyze` would say of the data, which is read again. `table` is its first part.

    Without an experiment, one is made up that has the `arms` seen and takes any number as an outcome.
    """
    experiment = table.sheet.options.experiment
    flags = flags | {"skip_bad_rows": True}
    if experiment is None:
        names = distinct_arms(arms)
        if len(names) < 2:
            return []
        has_spread = not table.holds_counts or "squares" in table.columns
        metric = Metric(name="", family="gaussian" if has_spread else "poisson")
        experiment = Experiment(name="", arms=names, metric=metric, external=True)
        flags |= {"experiment_column": "", "column": None}
    try:
        warnings = analyze(experiment, paths, now=now, **flags).report.warnings
    except InvalidInputError as error:
        return [ReportWarning(kind="data_file", message=str(error))] if experiment.name else []
    return [
        warning
        for warning in warnings
        if warning.kind in _ABOUT_THE_DATA
        and (experiment.name or "the variance is taken" not in warning.message)
    ]


def _is_pipe(path: str) -> bool:
    try:
        return Path(path).is_fifo()
    except OSError:
        return False


def _rows(table: Table) -> Iterator[tuple[int, Reading | UserRow | CountRow]]:
    waiting = table.sheet.notes.watch()
    for row in reader_of(table):
        while waiting and waiting[0][0] < row.line:
            yield waiting.popleft()
        yield row.line, row
    yield from waiting
