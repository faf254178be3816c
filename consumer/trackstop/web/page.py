"""The page for an experiment's owner. It is one document: no other file, font or script is fetched."""

import base64
import hashlib
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from urllib.parse import urlencode

import jinja2
from markupsafe import Markup

from trackstop.model.report import Report
from trackstop.model.units import DAY, SECOND, Micros, to_iso
from trackstop.planner.history import History
from trackstop.service.experiments import ExperimentStatus
from trackstop.text import audit, comparisons, figures, summary
from trackstop.text.figures import conversion_rows
from trackstop.text.summary import distrusts_counts, has_serious_warning, warnings_of
from trackstop.web import charts
from trackstop.web.charts import path_plot, scale_of
from trackstop_allocator.errors import UnknownExperimentError

PAGE_SIZE = 50
GROUPS = {
    "attention": "Needs attention",
    "ship": "Ready to ship",
    "keep_control": "Keep the control",
    "wait": "Waiting",
    "stopped": "Stopped",
}
"""The titles by the value of `?show=`, in the order of the list: what needs somebody comes first."""


@dataclass(frozen=True, kw_only=True)
class ListPage:
    reports: Sequence[Report]
    search: str
    show: str
    """One of `GROUPS`, or empty for all."""
    counts: Counter[str]
    """Those that the search found, by group."""
    number: int
    pages: int


def list_page(overview: Sequence[ExperimentStatus], query: Mapping[str, str]) -> ListPage:
    search, show = query.get("search", ""), query.get("show", "")
    show = show if show in GROUPS else ""
    newest_first = sorted(overview, key=lambda latest: -latest.history.started_at)
    groups: dict[str, list[Report]] = {group: [] for group in GROUPS}
    for latest in newest_first:
        if _matches(latest.report, search):
            groups[_group_of(latest.report)].append(latest.report)
    shown = groups[show] if show else [report for reports in groups.values() for report in reports]
    pages = max(1, math.ceil(len(shown) / PAGE_SIZE))
    try:
        number = min(max(int(query.get("page", "1")), 1), pages)
    except ValueError:
        number = 1
    return ListPage(
        reports=shown[(number - 1) * PAGE_SIZE : number * PAGE_SIZE],
        search=search,
        show=show,
        counts=Counter({group: len(reports) for group, reports in groups.items()}),
        number=number,
        pages=pages,
    )


def _matches(report: Report, search: str) -> bool:
    text = f"{report.experiment} {report.description}".casefold()
    return all(word in text for word in search.casefold().split())


def _group_of(report: Report) -> str:
    if report.state == "stopped":
        return "stopped"
    return "attention" if has_serious_warning(report) else report.decision.action


_STYLE = files("trackstop.web").joinpath("templates", "page.css").read_text("utf-8")
_SCRIPT = files("trackstop.web").joinpath("templates", "refresh.js").read_text("utf-8")
_LONGEST_FORECAST = 3_650 * DAY


def render_standalone(history: History | None, report: Report, *, now: Micros | None = None) -> str:
    """One experiment as a file, with no script.

    `history` adds the charts over time, if it has any. `now` says that the report is of a live experiment at
    that time, which adds dates, the step to take next and the audit trail.
    """
    return _render_experiment(history, report, now=now, as_of=now, served=False)


def render_live(overview: Sequence[ExperimentStatus], query: Mapping[str, str], now: Micros) -> str:
    """The list, or the experiment that the query names, or the only one. Raises UnknownExperimentError."""
    name = query.get("experiment")
    if name is None and (query or len(overview) != 1):
        page = list_page(overview, query)
        return _templates.get_template("list.html").render(page=page, groups=GROUPS, served=True)
    for latest in overview:
        if name in (None, latest.history.experiment.name):
            return _render_experiment(
                latest.history, latest.report, now=now, as_of=latest.planned_at, served=True
            )
    raise UnknownExperimentError(name or "")


def render_problem(message: str) -> str:
    return _templates.get_template("problem.html").render(message=message, served=True)


def _render_experiment(
    history: History | None, report: Report, *, now: Micros | None, as_of: Micros | None, served: bool
) -> str:
    risk = split = None
    if history and (now is not None or _has_a_past(history)):
        end = history.stopped_at or now or history.epochs[-1].started_at
        risk = charts.risk_chart(history, report, end)
        split = charts.split_chart(history, report, end)
    return _templates.get_template("experiment.html").render(
        history=history,
        report=report,
        served=served,
        now=now,
        as_of=history.stopped_at if history and history.stopped_at and now is not None else as_of,
        rates=_rates(history),
        paths={name: plot for name, arm in report.arms.items() if (plot := path_plot(arm))},
        cells={(cell.arm, cell.segment): cell for cell in report.cells},
        risk=risk,
        split=split,
    )


def _has_a_past(history: History) -> bool:
    """False for the history of a file, which the planner saw all at once."""
    return sum(epoch.users > 0 for epoch in history.epochs) > 1


def _rates(history: History | None) -> set[str]:
    """The labels of the metrics that read best as percentages. The goal's label is empty."""
    metrics = history.experiment.all_metrics if history else ()
    return {metric.label for metric in metrics if metric.is_rate}


def _date_after(now: Micros | None, seconds: float | None) -> str | None:
    """The day on which a wait of more than two days ends. Shorter and endless waits need no date."""
    if now is None or seconds is None or seconds * SECOND < 2 * DAY or seconds * SECOND > _LONGEST_FORECAST:
        return None
    return to_iso(now + round(seconds * SECOND))[:10]


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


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
    comparisons=comparisons,
    figures=figures,
    summary=summary,
    audit=audit,
    traffic=figures,
    conversion_rows=conversion_rows,
    distrusts_counts=distrusts_counts,
    warnings_of=warnings_of,
    scale_of=scale_of,
    date_after=_date_after,
    policy=(
        f"default-src 'none'; style-src {_digest(_STYLE)}; script-src {_digest(_SCRIPT)}; img-src data:; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'"
    ),
    style=Markup(_STYLE),
    script=Markup(_SCRIPT),
    link=lambda **query: f"?{urlencode({key: value for key, value in query.items() if value})}",
    when=lambda moment: to_iso(moment).replace("T", " ").replace("Z", " UTC"),
)
