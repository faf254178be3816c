"""From a data file to the report, by the same path as the live service's."""

from msgspec.structs import replace

from trackstop.files.count_log import count_log
from trackstop.files.count_table import count_table
from trackstop.files.logs import Log
from trackstop.files.notes import ReadNotes
from trackstop.files.tables import Table
from trackstop.model.experiment import Experiment
from trackstop.model.report import Report, ReportWarning
from trackstop.model.units import Micros
from trackstop.planner import lifecycle
from trackstop.planner.history import History
from trackstop.planner.step import report_of


def analyse(
    experiment: Experiment, data: Log | Table, notes: ReadNotes, *, now: Micros, as_of: Micros | None = None
) -> tuple[History, Report]:
    if isinstance(data, Log):
        counts = count_log(experiment, data, notes, now=now, as_of=as_of)
    else:
        counts = count_table(experiment, data, now=now)
    history = lifecycle.start(experiment, now=now, by="analyze", assigned_elsewhere=True)
    report = report_of(history, counts, now)
    # The JSON and the page travel without standard error, so they carry what bears on the figures.
    doubts = [ReportWarning(kind="data_file", message=f"In the data, {text}.") for text in notes.doubts()]
    return history, replace(report, warnings=(*report.warnings, *doubts))
