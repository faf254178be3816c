"""A table is a sheet whose columns have been given their roles. It holds users, or counts of them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from msgspec import Struct

from trackstop.files.cells import as_text_cell
from trackstop.files.options import COLUMNS, ReadOptions
from trackstop.files.sheet import Sheet, loose
from trackstop.model.experiment import Experiment
from trackstop.model.units import Micros
from trackstop_allocator.common.fields import quote
from trackstop_allocator.errors import InvalidInputError

SUMS = (
    *("users", "total", "squares", "scatter", "nonzero"),
    *("x_total", "x_squares", "x_scatter", "products", "cross", "cycle_users", "cycle_weight"),
)
"""What a table of counts may say of a metric. x is a ratio's denominator, or the covariate."""

_LIKELY_TIMES = ("timestamp", "time", "date", "day", "exposed_at")


class UserRow(Struct, frozen=True, gc=False):
    """An outcome is None where it is empty and `--missing drop` leaves it out."""

    line: int
    arm: str
    segment: str | None
    value: float | None
    user: str | None
    ts: Micros | None
    epoch: int | None
    metrics: dict[str, float | None] | None = None
    covariates: dict[str, float] | None = None


class CountRow(Struct, frozen=True, gc=False):
    line: int
    arm: str
    segment: str | None
    users: float
    total: float
    squares: float | None
    nonzero: float | None
    ts: Micros | None
    epoch: int | None
    sums: dict[str, float] | None = None
    """The other sums that are not empty, by `sum_key`."""


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    columns: dict[str, int]
    """Positions by role."""
    labelled: dict[str, int]
    """The other columns that are read: by label in a table of users, by `sum_key` in a table of counts."""

    @property
    def name(self) -> str:
        return self.sheet.name

    @property
    def holds_counts(self) -> bool:
        return "value" not in self.columns

    @property
    def is_export(self) -> bool:
        return self.holds_counts and "epoch_start" in self.sheet.headers

    @property
    def unread(self) -> list[int]:
        read = {*self.columns.values(), *self.labelled.values()}
        return [index for index in range(len(self.sheet.headers)) if index not in read]

    def header(self, role: str) -> str:
        return self.sheet.headers[self.columns[role]]

    def require(self, role: str, why: str = "") -> None:
        if role not in self.columns:
            raise no_column(self.sheet, role, why, f"--{role}-column")

    def require_segments(self, experiment: Experiment) -> None:
        if experiment.reads_segments and experiment.default_segment is None:
            self.require("segment", f", and {experiment.name!r} has segments")
        elif experiment.reads_segments and "segment" not in self.columns:
            self.sheet.notes.doubt(
                f"there is no segment column, so every row is in {experiment.default_segment!r}"
            )


def open_table(sheet: Sheet) -> Table:
    """A column that a flag gives to one role is not also taken by the role that it is named after."""
    options, experiment = sheet.options, sheet.options.experiment
    named, labels = _named_roles(options), further_labels(experiment)
    columns = {role: _find(sheet, header, f"--{role}-column") for role, header in named.items() if header}
    given = {
        _find(sheet, header, "--column")
        for label, header in options.labelled.items()
        if header and not (label in labels and _is_only_a_stem(sheet, header))
    }
    for role in COLUMNS:
        index = None if role in named else sheet.column(role)
        if index is not None and index not in columns.values() and (role == "value" or index not in given):
            columns[role] = index
    if "users" in columns and "total" in columns and not named.get("value"):
        columns.pop("value", None)
    has_outcomes = "value" in named or "value" in columns or "users" in columns
    if experiment and not has_outcomes and (index := sheet.column(experiment.metric.name)) is not None:
        columns["value"] = index
    table = Table(sheet, columns, {})
    table.require("arm")
    if table.holds_counts and "users" in columns:
        table.require("total")
    elif table.holds_counts:
        table.require("value", " (a table of counts has users and total instead)")

    if experiment and table.holds_counts:
        table.labelled.update(_sum_columns(table, experiment))
    elif experiment:
        _refuse_unknown_labels(options, experiment, labels)
        table.labelled.update(_outcome_columns(table, experiment))
    times = [sheet.headers[index] for index in table.unread if loose(sheet.headers[index]) in _LIKELY_TIMES]
    if times and "ts" not in columns and "ts" not in named:
        sheet.notes.note(f"the column {times[0]!r} is not read; --ts-column would use it")
    return table


def further_labels(experiment: Experiment | None) -> list[str]:
    """Those of the guardrails, secondary metrics and covariates."""
    if experiment is None:
        return []
    return list(
        dict.fromkeys([*(metric.label for metric in experiment.all_metrics[1:]), *experiment.covariates])
    )


def wanted_headers(options: ReadOptions) -> set[str]:
    """The loose names by which a header is told from a title."""
    headers = [options.columns.get(role, role) for role in COLUMNS]
    headers += [*further_labels(options.experiment), *options.labelled.values()]
    headers += [options.experiment.metric.name] if options.experiment else []
    return {loose(header) for header in headers if header}


def sum_key(label: str, part: str) -> str:
    """The usual header for one of a metric's SUMS. The goal's label is empty."""
    return f"{label}.{part}" if label else part


def no_column(sheet: Sheet, header: str, why: str, flag: str) -> InvalidInputError:
    found = ", ".join(map(quote, sheet.headers[:30]))
    return InvalidInputError(
        f"{sheet.name}: there is no column {header!r}{why}; {flag} names it. The columns are {found}"
    )


def _named_roles(options: ReadOptions) -> dict[str, str]:
    """`--column` may name the goal's column too, unless a further metric has the goal's name as its label."""
    goal = options.experiment.metric.name if options.experiment else None
    if goal is not None and goal in options.labelled and goal not in further_labels(options.experiment):
        return {"value": options.labelled[goal], **options.columns}
    return dict(options.columns)


def _find(sheet: Sheet, header: str, flag: str) -> int:
    if (index := sheet.column(header)) is None:
        raise no_column(sheet, header, "", flag)
    return index


def _is_only_a_stem(sheet: Sheet, stem: str) -> bool:
    """Whether no column has this header, but a sum's starts with it."""
    headers = (header for part in SUMS for header in _usual_headers(stem, part))
    return sheet.column(stem) is None and any(sheet.column(header) is not None for header in headers)


def _usual_headers(stem: str, part: str) -> list[str]:
    return [f"{stem}.{part}", as_text_cell(f"{stem}.{part}"), f"{stem}_{part}"]


def _refuse_unknown_labels(options: ReadOptions, experiment: Experiment, known: Iterable[str]) -> None:
    if unknown := options.labelled.keys() - {*known, experiment.metric.name}:
        labels = ", ".join(further_labels(experiment)) or "none"
        raise InvalidInputError(
            f"--column: {min(unknown)!r} is no further metric or covariate of {experiment.name!r}, "
            f"which has {labels}"
        )


def _outcome_columns(table: Table, experiment: Experiment) -> Iterator[tuple[str, int]]:
    sheet = table.sheet
    for label in further_labels(experiment):
        header = sheet.options.labelled.get(label, label)
        if header and label in sheet.options.labelled:
            yield label, _find(sheet, header, "--column")
        elif header and (index := sheet.column(header)) is not None:
            yield label, index
        else:
            _do_without(sheet, experiment, label)


def _sum_columns(table: Table, experiment: Experiment) -> Iterator[tuple[str, int]]:
    sheet, given = table.sheet, table.sheet.options.labelled
    labels = further_labels(experiment)
    spelt = (f"{label}{joint}{part}" for label in labels for joint in "._" for part in SUMS)
    _refuse_unknown_labels(sheet.options, experiment, [*labels, *spelt, *SUMS])
    for part in SUMS:
        header = given.get(part, part)
        if (
            part not in COLUMNS
            and part not in labels
            and header
            and (index := sheet.column(header)) is not None
        ):
            yield part, index
    for label in labels:
        stem = given.get(label, label)
        for part in SUMS:
            named = given.get(f"{label}.{part}", given.get(f"{label}_{part}"))
            usual = _usual_headers(stem, part)
            headers = [named] if named is not None else [*usual, stem] if part == "total" else usual
            others = set(labels) - {label}
            found = (sheet.column(header) for header in headers if stem and header and header not in others)
            if (index := next((each for each in found if each is not None), None)) is not None:
                yield sum_key(label, part), index
            elif part == "total" and label not in experiment.covariates:
                _do_without(sheet, experiment, label)


def _do_without(sheet: Sheet, experiment: Experiment, label: str) -> None:
    """A covariate only narrows intervals. A metric is left out only if the user says so."""
    if all(metric.label != label for metric in experiment.all_metrics):
        sheet.notes.doubt(f"there is no column for the covariate {label!r}; --column {label}=HEADER names it")
    elif sheet.options.labelled.get(label) != "" or any(
        metric.per == label for metric in experiment.all_metrics
    ):
        flag = f"--column {label}= leaves the metric out, and --column {label}=HEADER"
        needed = any(metric.per == label for metric in experiment.all_metrics)
        raise no_column(
            sheet, label, " for the metric of that label", f"--column {label}=HEADER" if needed else flag
        )
    else:
        sheet.notes.doubt(f"the metric {label!r} is left out")
