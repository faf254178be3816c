"""Reports for a terminal, and as JSON. Names go only into `Text`, which rich never reads as markup."""

import sys
from collections.abc import Iterable, Sequence

import msgspec
from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from trackstop.model.report import ArmReport, Report
from trackstop.planner.history import History
from trackstop.text import figures
from trackstop.text.audit import AuditLine
from trackstop.text.summary import split_in_force, what_is_known, what_to_do

_TONES = {"good": "green", "bad": "red", "neutral": ""}
_UNWRAPPED = 10_000
_MOST_CELLS = 60


def print_json(value: object) -> None:
    """One line of UTF-8, whatever the locale."""
    sys.stdout.flush()
    sys.stdout.buffer.write(msgspec.json.encode(value) + b"\n")
    sys.stdout.buffer.flush()


def show(view: RenderableType) -> None:
    """Print to standard output. Nothing is wrapped for a pipe, so that grep finds whole lines."""
    console = Console(highlight=False, width=None if sys.stdout.isatty() else _UNWRAPPED)
    with console.capture() as captured:
        console.print(view)
    text = "".join(f"{line.rstrip()}\n" for line in captured.get().splitlines())
    sys.stdout.write(text.encode(console.encoding, "backslashreplace").decode(console.encoding))


def say(sentence: str) -> None:
    show(plain(sentence))


def print_report(report: Report, *, as_json: bool, history: History | None = None) -> None:
    if as_json:
        print_json(report)
    else:
        show(report_view(report, history))


def report_view(report: Report, history: History | None = None, *, cells: bool = True) -> RenderableType:
    """`history` marks a live experiment: it adds the traffic split and the command to run next."""
    advice = what_to_do(report)
    parts: list[RenderableType] = [
        Text.assemble(
            plain(report.experiment, "bold"),
            f"  {report.state}  {figures.users(report.users)}",
            f" ({figures.count(report.mature_users)} mature)",
            f"  δ̂ = {figures.risk(report.delta_hat)} (target {report.delta:g})",
        ),
        "",
        _arms(report),
    ]
    if history and (split := _split(history)):
        parts += ["", split]
    if cells and len(report.arms) < len(report.cells) <= _MOST_CELLS:
        parts += ["", _cells(report)]
    parts.append("")
    parts += [plain(f"Warning ({item.kind}): {item.message}", "yellow") for item in report.warnings]
    parts += [plain(what_is_known(report)), plain(advice.text, _TONES[advice.tone])]
    if history and advice.command:
        parts.append(plain(f"  {advice.command}", "bold"))
    return Group(*parts)


def list_view(reports: Sequence[Report]) -> RenderableType:
    if not reports:
        return Text("There are no experiments. Start one with `trackstop apply FILE`.")
    return table(
        ("experiment", "state", ">users", ">δ̂", ">target", "best", "warnings"),
        (
            (
                report.experiment,
                report.state,
                figures.count(report.users),
                figures.risk(report.delta_hat),
                f"{report.delta:g}",
                report.best or figures.MISSING,
                ", ".join(sorted({warning.kind for warning in report.warnings})),
            )
            for report in reports
        ),
    )


def audit_view(changes: Sequence[AuditLine]) -> RenderableType:
    rows = ((change.at, change.action, change.by, change.reason) for change in changes)
    return table(("when", "what", "who", "why"), rows)


def _arms(report: Report) -> Table:
    return table(
        ("arm", ">users", ">mean", ">lift", ">interval", ">δ̂", "verdict"),
        (
            (
                name,
                figures.count(arm.users),
                figures.number(arm.mean),
                _two_lines(
                    figures.number(arm.lift, signed=True), figures.percent(arm.relative_lift, signed=True)
                ),
                _two_lines(figures.interval(arm.interval), figures.relative_interval(arm.relative_interval)),
                figures.risk(arm.delta_hat),
                _verdict(arm),
            )
            for name, arm in report.arms.items()
        ),
    )


def _two_lines(absolute: str, relative: str) -> Text:
    if relative == figures.MISSING:
        return Text(absolute)
    return Text.assemble(absolute, "\n", (relative, "dim"))


def _verdict(arm: ArmReport) -> Text:
    return Text(figures.verdict(arm), "red" if arm.harmful else "green" if arm.verdict == "better" else "")


def _split(history: History) -> Table | None:
    probabilities = split_in_force(history)
    experiment = history.experiment
    if not probabilities or len(experiment.arms) * len(experiment.segment_names) > _MOST_CELLS:
        return None
    return table(
        ("new users", *(f">{arm}" for arm in experiment.arms)),
        (
            (segment, *(figures.percent(row[index]) for row in probabilities))
            for index, segment in enumerate(experiment.segment_names)
        ),
    )


def _cells(report: Report) -> Table:
    return table(
        ("segment", "arm", ">users", ">mature", ">mean"),
        (
            (
                cell.segment,
                cell.arm,
                figures.count(cell.users),
                figures.count(cell.mature_users),
                figures.number(cell.mature_total / cell.mature_users if cell.mature_users else None),
            )
            for cell in sorted(report.cells, key=lambda cell: cell.segment)
        ),
    )


def table(headers: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> Table:
    """A header that starts with ">" is of a column set to the right."""
    columns = [
        Column(
            plain(header.removeprefix(">")),
            justify="right" if header.startswith(">") else "left",
            overflow="fold",
        )
        for header in headers
    ]
    grid = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for row in rows:
        grid.add_row(*(plain(cell) if isinstance(cell, str) else cell for cell in row))
    return grid


def plain(text: str, style: str = "") -> Text:
    return Text(figures.printable(text), style)
