"""The flags that say how to read a data file, and the opening of one under a progress bar."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

if TYPE_CHECKING:
    from trackstop.events.layout import Layout
    from trackstop.files.logs import Log
    from trackstop.files.notes import ReadNotes
    from trackstop.files.options import Flags
    from trackstop.files.tables import Table
    from trackstop.model.experiment import Experiment


def _column(role: str, meaning: str, *synonyms: str) -> Any:
    flags = [f"--{name}-column" for name in (role, *synonyms)]
    return typer.Option(*flags, metavar="HEADER", help=f"{meaning} [default: {role}]")


ArmColumn = Annotated[str | None, _column("arm", "The column of arms.")]
SegmentColumn = Annotated[str | None, _column("segment", "The column of segments.")]
ValueColumn = Annotated[str | None, _column("value", "The column of each user's outcome.")]
UserColumn = Annotated[str | None, _column("user", "The column of users' ids.")]
TsColumn = Annotated[str | None, _column("ts", "The column of exposure times.", "time")]
EpochColumn = Annotated[str | None, _column("epoch", "The column of epochs.")]
ExperimentColumn = Annotated[str | None, _column("experiment", "Rows of other experiments are skipped.")]
UsersColumn = Annotated[str | None, _column("users", "In a table of counts, the number of users.")]
TotalColumn = Annotated[str | None, _column("total", "In a table of counts, the sum of outcomes.")]
SquaresColumn = Annotated[str | None, _column("squares", "In a table of counts, the sum of their squares.")]
Encoding = Annotated[
    str | None, typer.Option("--encoding", metavar="NAME", help="A code page, such as cp1251.")
]
DecimalMark = Annotated[
    str | None, typer.Option("--decimal", metavar="MARK", help="The decimal mark: . or ,")
]
TimeFormat = Annotated[
    str | None, typer.Option("--time-format", metavar="FORMAT", help='As for strptime: "%d/%m/%Y %H:%M".')
]
SkipBadRows = Annotated[
    bool,
    typer.Option("--skip-bad-rows", help="Report a table's unreadable rows and go on, rather than stop."),
]
Preset = Annotated[
    str | None,
    typer.Option(
        "--preset",
        metavar="NAME",
        help="The events' format: segment, rudderstack, growthbook, posthog, amplitude or cloudevents.",
    ),
]


def layout_of(preset_name: str | None, mapping_file: str | None, topic: str | None) -> "Layout | None":
    from trackstop.files import options

    return options.layout_of(preset_name, mapping_file, topic)


def flags_of(params: Mapping[str, Any]) -> "Flags":
    """Those of a command's parameters that say how to read data."""
    from trackstop.files.options import Flags

    return cast("Flags", {name: value for name, value in params.items() if name in Flags.__annotations__})


@contextmanager
def opened(
    path: str,
    flags: Mapping[str, Any],
    *,
    layout: "Layout | None" = None,
    experiment: "Experiment | None" = None,
) -> "Iterator[tuple[Log | Table, ReadNotes]]":
    """`flags` are the command's parameters, of which those of this module are read."""
    from trackstop.files.data import open_data
    from trackstop.files.notes import ReadNotes
    from trackstop.files.options import read_options

    given = {"skip_bad_rows": True, **flags, "preset": None, "mapping": None, "topic": None}
    options, notes = replace(read_options(flags_of(given), experiment), layout=layout), ReadNotes()
    with progress_bar(path) as advance, open_data(path, options, notes, advance) as data:
        yield data, notes


@contextmanager
def progress_bar(path: str) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, SpinnerColumn, TimeElapsedColumn

    parts = (SpinnerColumn(), BarColumn(), DownloadColumn(), TimeElapsedColumn())
    with Progress(
        *parts,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as progress:
        task = progress.add_task("", total=_size(path))
        yield lambda size: progress.advance(task, size)


def warn(lines: Sequence[str], subject: str | None = None) -> None:
    from trackstop.text.figures import printable

    for line in lines:
        print(printable(f"{subject}: {line}" if subject else line), file=sys.stderr)


def _size(path: str) -> int | None:
    """One more than the size, so that the spinner goes on while users are counted."""
    try:
        return Path(path).stat().st_size + 1 if Path(path).is_file() else None
    except OSError:
        return None
