"""The list of experiments: which to show, in what order, and on which page."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from trackstop.model.report import Report
from trackstop.service.experiments import ExperimentStatus
from trackstop.text.summary import has_serious_warning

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
