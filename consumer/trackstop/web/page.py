"""The page for an experiment's owner. It is one document: no other file, font or script is fetched."""

import base64
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from urllib.parse import urlencode

import jinja2
from markupsafe import Markup

from trackstop.model.experiment import Experiment, Metric
from trackstop.model.report import CellReport, Report
from trackstop.model.units import Micros, to_iso
from trackstop.planner.history import History
from trackstop.service.experiments import Standing
from trackstop.text import figures, summary
from trackstop.web import charts
from trackstop_allocator.errors import UnknownExperimentError

PAGE_SIZE = 50

_STYLE = files("trackstop.web").joinpath("templates", "page.css").read_text("utf-8")
_SCRIPT = files("trackstop.web").joinpath("templates", "refresh.js").read_text("utf-8")


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


_POLICY = (
    f"default-src 'none'; style-src {_digest(_STYLE)}; script-src {_digest(_SCRIPT)}; img-src data:; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'"
)


def _as_text(value: object) -> object:
    return figures.printable(value) if type(value) is str else value


_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("trackstop.web"),
    autoescape=True,
    auto_reload=False,
    finalize=_as_text,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals.update(
    figures=figures,
    summary=summary,
    policy=_POLICY,
    style=Markup(_STYLE),
    script=Markup(_SCRIPT),
    link=lambda **query: f"?{urlencode(query)}",
    when=lambda moment: to_iso(moment).replace("T", " ").replace("Z", " UTC"),
)


@dataclass(frozen=True)
class _SegmentRow:
    name: str
    share: float
    cells: Sequence[tuple[CellReport | None, float | None]]
    """For each arm, its counts and its probability for a new user."""


def render_standalone(history: History | None, report: Report) -> str:
    """One experiment as a file: no script, and no history, which only a live experiment has."""
    if history is None:
        outline = Experiment(
            name=report.experiment, arms=tuple(report.arms), metric=Metric(name=report.metric)
        )
        history = History(experiment=outline, started_at=0)
    return _render_experiment(history, report, live=False, risk=None, split=None)


def render_live(standings: Sequence[Standing], query: Mapping[str, str], now: Micros) -> str:
    """The list, or the experiment that the query names, or the only one. Raises UnknownExperimentError."""
    name = query.get("experiment")
    if name is None and (query or len(standings) != 1):
        return _render_list(standings, query)
    for history, report, planned_at in standings:
        if name in (None, history.experiment.name):
            end = history.stopped_at or now
            return _render_experiment(
                history,
                report,
                live=True,
                planned_at=planned_at,
                risk=charts.risk_chart(history, report, end),
                split=charts.split_chart(history, report, end),
            )
    raise UnknownExperimentError(name or "")


def render_problem(message: str) -> str:
    return _templates.get_template("problem.html").render(message=message, live=True)


def _render_list(standings: Sequence[Standing], query: Mapping[str, str]) -> str:
    search = query.get("search", "")
    found = [standing for standing in standings if search.casefold() in standing.report.experiment.casefold()]
    found.sort(key=lambda standing: (standing.history.state == "stopped", -standing.history.started_at))
    pages = max(1, math.ceil(len(found) / PAGE_SIZE))
    try:
        number = min(max(int(query.get("page", "1")), 1), pages)
    except ValueError:
        number = 1
    return _templates.get_template("list.html").render(
        reports=[report for _, report, _ in found[(number - 1) * PAGE_SIZE : number * PAGE_SIZE]],
        found=len(found),
        search=search,
        number=number,
        pages=pages,
        live=True,
    )


def _render_experiment(history: History, report: Report, **context: object) -> str:
    return _templates.get_template("experiment.html").render(
        history=history,
        experiment=history.experiment,
        report=report,
        lifts=charts.lift_chart(history, report),
        segments=_segment_rows(history, report),
        **context,
    )


def _segment_rows(history: History, report: Report) -> list[_SegmentRow]:
    experiment = history.experiment
    if not experiment.reads_segments:
        return []
    cells = {(cell.arm, cell.segment): cell for cell in report.cells}
    table = summary.split_in_force(history)
    shares = charts.segment_mix(history, report)
    return [
        _SegmentRow(
            segment,
            shares[column],
            [
                (cells.get((arm, segment)), table[row][column] if table else None)
                for row, arm in enumerate(experiment.arms)
            ],
        )
        for column, segment in enumerate(experiment.segment_names)
    ]
