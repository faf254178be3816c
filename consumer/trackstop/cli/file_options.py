"""The flags that say how to read a data file, and the opening of one under a progress bar."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from trackstop_allocator.errors import InvalidInputError

if TYPE_CHECKING:
    from trackstop.events.layout import Layout
    from trackstop.files.logs import Log
    from trackstop.files.notes import ReadNotes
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
    """How the lines of a log are laid out. None is native."""
    from trackstop.events.mapping import NATIVE, load_mapping, preset

    if preset_name:
        return None if preset_name == NATIVE else preset(preset_name)
    mapping = load_mapping(mapping_file)
    if topic is None and len(mapping.topics) <= 1:
        return next(iter(mapping.layouts.values()), None)
    if mapping_file is None:
        raise InvalidInputError("with a file, --topic picks a topic of a mapping, so it needs --mapping")
    if topic is None or topic not in mapping.layouts:
        raise InvalidInputError(f"--topic must say which topic the file is like: {', '.join(mapping.topics)}")
    return mapping.layouts[topic]


@contextmanager
def opened(
    path: str,
    flags: Mapping[str, Any],
    *,
    layout: "Layout | None" = None,
    experiment: "Experiment | None" = None,
) -> "Iterator[tuple[Log | Table, ReadNotes]]":
    """`flags` are the command's parameters, of which those of this module are read."""
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, SpinnerColumn, TimeElapsedColumn

    from trackstop.files.data import open_data
    from trackstop.files.notes import ReadNotes
    from trackstop.files.options import COLUMNS, ReadOptions, names_of

    if flags["decimal"] not in (None, ".", ","):
        raise InvalidInputError(f"--decimal must be . or , and not {flags['decimal']!r}")
    options = ReadOptions(
        columns={role: header for role in COLUMNS if (header := flags.get(f"{role}_column")) is not None},
        layout=layout,
        encoding=flags["encoding"],
        decimal=flags["decimal"],
        time_format=flags["time_format"],
        skip_bad_rows=flags.get("skip_bad_rows", True),
        expected_names=names_of(experiment) if experiment else (),
    )
    notes = ReadNotes()
    parts = (SpinnerColumn(), BarColumn(), DownloadColumn(), TimeElapsedColumn())
    with Progress(
        *parts,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as progress:
        task = progress.add_task("", total=_size(path))
        with open_data(path, options, notes, lambda size: progress.advance(task, size)) as data:
            yield data, notes


def warn(lines: list[str], subject: str | None = None) -> None:
    from trackstop.text.figures import printable

    for line in lines:
        print(printable(f"{subject}: {line}" if subject else line), file=sys.stderr)


def _size(path: str) -> int | None:
    """One more than the size, so that the spinner goes on while users are counted."""
    try:
        return Path(path).stat().st_size + 1 if Path(path).is_file() else None
    except OSError:
        return None
