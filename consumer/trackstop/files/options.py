"""What the user said about a data file. Everything else is recognised from its content."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from trackstop.events.layout import Layout
from trackstop.model.experiment import Experiment

COLUMNS = (
    "arm",
    "segment",
    "value",
    "user",
    "ts",
    "epoch",
    "experiment",
    "users",
    "total",
    "squares",
    "nonzero",
)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    columns: Mapping[str, str] = field(default_factory=dict)
    """Headers by role, where they differ from the role's name. An empty one switches the column off."""
    layout: Layout | None = None
    """The file is a log in this layout."""
    encoding: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    skip_bad_rows: bool = False
    expected_names: tuple[str, ...] = ()
    """Their spelling gives away a code page."""


def names_of(experiment: Experiment) -> tuple[str, ...]:
    return (experiment.name, experiment.metric.name, *experiment.arms, *experiment.segment_names)
