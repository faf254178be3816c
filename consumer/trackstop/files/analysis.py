"""From data to the report, by the same path as the live service's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Unpack

from msgspec.structs import replace

from trackstop import clock
from trackstop.files.count_log import count_log
from trackstop.files.count_table import count_table
from trackstop.files.data import open_data
from trackstop.files.logs import Log
from trackstop.files.notes import ReadNotes
from trackstop.files.options import Flags, read_options
from trackstop.model.experiment import Experiment
from trackstop.model.report import Report, ReportWarning
from trackstop.model.units import Micros
from trackstop.planner import lifecycle
from trackstop.planner.history import History
from trackstop.planner.step import report_of


@dataclass(frozen=True, kw_only=True)
class Analysis:
    history: History
    report: Report
    source: str
    """What messages call the data."""
    notes: tuple[str, ...]
    """A line for each thing that was rejected, skipped or assumed while reading."""


def analyze(
    experiment: Experiment,
    data: object,
    /,
    *,
    now: Micros | None = None,
    progress: Callable[[int], None] = lambda _: None,
    **flags: Unpack[Flags],
) -> Analysis:
    """Reports on a file. It prints nothing, and raises InvalidInputError."""
    options, notes = read_options(flags, experiment), ReadNotes()
    now = clock.now() if now is None else now
    with open_data(str(data), options, notes, progress) as opened:
        if isinstance(opened, Log):
            counts = count_log(experiment, opened, notes, now=now, as_of=options.as_of)
        else:
            counts = count_table(experiment, opened, now=now)
    history = lifecycle.start(experiment, now=now, by="analyze", assigned_elsewhere=True)
    report = report_of(history, counts, now)
    # The JSON and the page travel without standard error, so they carry what bears on the figures.
    doubts = [ReportWarning(kind="data_file", message=f"In the data, {text}.") for text in notes.doubts()]
    report = replace(report, warnings=(*report.warnings, *doubts))
    return Analysis(history=history, report=report, source=opened.name, notes=tuple(notes.describe()))
