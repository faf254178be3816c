"""What the user said about the data. Everything else is recognised from its content."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from difflib import get_close_matches
from typing import Any, Literal, TypedDict

from trackstop.events.layout import Layout
from trackstop.events.mapping import NATIVE, load_mapping, preset
from trackstop.model.events import Rejected
from trackstop.model.experiment import Experiment
from trackstop.model.units import Micros
from trackstop_allocator.common.fields import read_time
from trackstop_allocator.errors import InvalidInputError

COLUMNS = (
    *("arm", "segment", "value", "user", "ts", "epoch", "experiment"),
    *("users", "total", "squares", "nonzero"),
)
"""The roles that have a flag of their own, such as `--arm-column`."""

Missing = Literal["zero", "drop"]


class Flags(TypedDict, total=False):
    """The flags of `analyze`, as keywords. None is the same as leaving one out."""

    as_of: str | date | float | None
    preset: str | None
    mapping: str | os.PathLike[str] | None
    topic: str | None
    arm_column: str | None
    segment_column: str | None
    value_column: str | None
    user_column: str | None
    ts_column: str | None
    time_column: str | None
    epoch_column: str | None
    experiment_column: str | None
    users_column: str | None
    total_column: str | None
    squares_column: str | None
    nonzero_column: str | None
    column: Mapping[str, str] | None
    cumulative: bool | None
    missing: Missing | None
    sheet: str | int | None
    encoding: str | None
    decimal: str | None
    time_format: str | None
    skip_bad_rows: bool | None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    columns: Mapping[str, str] = field(default_factory=dict)
    """Headers by role, where they differ from the role's name. An empty one switches the column off."""
    labelled: Mapping[str, str] = field(default_factory=dict)
    """Headers of further metrics and covariates, where they differ from the label."""
    layout: Layout | None = None
    """The file is a log in this layout."""
    as_of: Micros | None = None
    cumulative: bool | None = None
    """None adds up the rows of a table of counts, and warns if they look like running totals."""
    missing: Missing | None = None
    """None reads an empty outcome as 0, and warns."""
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    skip_bad_rows: bool = False
    experiment: Experiment | None = None
    """It says which columns to look for, and the spelling of its names gives away a code page."""

    @property
    def expected_names(self) -> tuple[str, ...]:
        if not (experiment := self.experiment):
            return ()
        metrics = (metric.name for metric in experiment.all_metrics)
        return (experiment.name, *metrics, *experiment.arms, *experiment.segment_names)


def read_options(flags: Flags, experiment: Experiment | None) -> ReadOptions:
    """Checks the flags, which may come from a caller's Python. Raises InvalidInputError."""
    given: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    for name in flags:
        if name not in Flags.__annotations__:
            likely = get_close_matches(name, Flags.__annotations__, n=1)
            advice = (
                f"did you mean {likely[0]}?" if likely else f"there are {', '.join(Flags.__annotations__)}"
            )
            raise InvalidInputError(f"there is no option {name!r}; {advice}")
    for name, value in given.items():
        _check(name, value)
    if "time_column" in given:
        given.setdefault("ts_column", given["time_column"])
    return ReadOptions(
        columns={role: given[f"{role}_column"] for role in COLUMNS if f"{role}_column" in given},
        labelled=dict(given.get("column", {})),
        layout=layout_of(given.get("preset"), given.get("mapping"), given.get("topic")),
        as_of=_instant(given["as_of"]) if "as_of" in given else None,
        cumulative=given.get("cumulative"),
        missing=given.get("missing"),
        sheet=str(given["sheet"]) if "sheet" in given else None,
        encoding=given.get("encoding"),
        decimal=given.get("decimal"),
        time_format=given.get("time_format"),
        skip_bad_rows=given.get("skip_bad_rows", False),
        experiment=experiment,
    )


def layout_of(
    preset_name: str | None, mapping_file: str | os.PathLike[str] | None, topic: str | None
) -> Layout | None:
    """How the lines of a log are laid out. None is native."""
    if preset_name:
        return None if preset_name == NATIVE else preset(preset_name)
    mapping = load_mapping(None if mapping_file is None else os.fspath(mapping_file))
    if topic is None and len(mapping.topics) <= 1:
        return next(iter(mapping.layouts.values()), None)
    if mapping_file is None:
        raise InvalidInputError("with a file, --topic picks a topic of a mapping, so it needs --mapping")
    if topic is None or topic not in mapping.layouts:
        raise InvalidInputError(f"--topic must say which topic the file is like: {', '.join(mapping.topics)}")
    return mapping.layouts[topic]


def _check(name: str, value: object) -> None:
    match name:
        case "as_of":
            return
        case "decimal":
            fits, wanted = value in (".", ","), ". or ,"
        case "missing":
            fits, wanted = value in ("zero", "drop"), "zero or drop"
        case "cumulative" | "skip_bad_rows":
            fits, wanted = isinstance(value, bool), "True or False"
        case "mapping":
            fits, wanted = isinstance(value, str | os.PathLike), "a path"
        case "sheet":
            fits, wanted = isinstance(value, str | int), "a name or a number"
        case "column":
            wanted = "a dict of headers by label"
            fits = isinstance(value, Mapping) and all(
                isinstance(text, str) for pair in value.items() for text in pair
            )
        case _:
            fits, wanted = isinstance(value, str), "text"
    if not fits:
        raise InvalidInputError(f"--{name.replace('_', '-')} must be {wanted} and not {value!r}")


def _instant(value: object) -> Micros:
    try:
        return read_time("--as-of", value.isoformat() if isinstance(value, date) else value)
    except Rejected as rejection:
        raise InvalidInputError(str(rejection)) from None
