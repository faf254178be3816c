"""The commands on experiment files: `init`, `validate` and `apply`."""

import os
import sys
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trackstop.cli import options
from trackstop.cli.options import with_flag_groups
from trackstop_allocator.errors import InvalidInputError, RefusedError, TrackstopError

if TYPE_CHECKING:
    from trackstop.model.experiment import Experiment
    from trackstop.model.report import Preview


commands = typer.Typer()

_WOULD = {"create": "would be created and started.", "none": "would not change.", "edit": "would change:"}
_DRY_RUN = "This is allowed. Nothing was changed, since this is a dry run."
_UNCHANGED = ", so nothing was changed"

_Paths = Annotated[
    list[Path],
    typer.Argument(metavar="PATH...", help="Experiment files (TOML, YAML or JSON), or folders of them."),
]


@commands.command()
def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write it.")] = Path(
        "experiment.toml"
    ),
) -> None:
    """Write a commented experiment file with the recommended settings."""
    import shlex

    from trackstop.text.terminal import say

    if file.suffix.lower() != ".toml":
        raise InvalidInputError(f"init writes TOML, so the name must end in .toml, unlike {file}")
    try:
        with file.open("xb") as written:
            written.write(files("trackstop.config").joinpath("starter.toml").read_bytes())
    except FileExistsError:
        raise InvalidInputError(
            f"{file} exists already, and init never overwrites: name another file"
        ) from None
    except OSError as error:
        raise InvalidInputError(f"cannot write {file}: {error.strerror}") from None
    say(f"Wrote {file}. Edit it, then run: trackstop apply {shlex.quote(str(file))}")


@commands.command()
def validate(paths: _Paths) -> None:
    """Report every mistake in experiment files, with no server."""
    from trackstop.config.folder import read_folder
    from trackstop.planner.edits import overlaps_among
    from trackstop.text.terminal import say

    folder = read_folder(paths)
    _refuse_any([*folder.mistakes, *overlaps_among(folder.experiments)], InvalidInputError)
    say(f"No mistake in {_counted(len(folder.experiments), 'experiment')}.")


def _refuse_any(mistakes: list[str], error: type[TrackstopError], outcome: str = "") -> None:
    if mistakes:
        raise error("\n  ".join([f"{_counted(len(mistakes), 'mistake')}{outcome}:", *mistakes]))


def _counted(number: int, noun: str) -> str:
    from trackstop.planner.wording import plural

    return f"{number:,} {plural(noun, number)}"


@commands.command()
@with_flag_groups
def apply(
    paths: _Paths,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would change, and whether that is allowed.")
    ] = False,
    as_json: options.AsJson = False,
    reason: options.Reason = "",
    by: options.By = None,
    *,
    where: options.ControlFlags,
) -> None:
    """Create or update experiments, and start them."""
    from msgspec.structs import asdict

    from trackstop.cli.control import control
    from trackstop.config.experiment_file import load_experiment
    from trackstop.config.folder import read_folder
    from trackstop.model.report import Preview
    from trackstop.text.terminal import print_json, say

    # A mistake in a file is named before any server is asked.
    is_single = len(paths) == 1 and not os.path.isdir(paths[0])  # noqa: PTH112 - it never raises
    if is_single:
        wanted = {paths[0]: load_experiment(paths[0])}
    else:
        folder = read_folder(paths)
        _refuse_any(folder.mistakes, InvalidInputError, _UNCHANGED)
        wanted = folder.experiments
    server = control(where, create=not dry_run)
    previews = {file: server.preview(file) for file in wanted}
    if not is_single:
        previews = _in_order(wanted, previews)

    results: list[dict[str, object]] = []
    for file, preview in previews.items():
        state = preview.state
        is_left_alone = state == "stopped" and not is_single
        if is_left_alone:
            differs = "; its file differs" if preview.changes else ""
            lines = [f"{preview.experiment} is stopped (left alone{differs})."]
            preview = Preview(experiment=preview.experiment, action="none")
        elif dry_run:
            lines = [
                f"{preview.experiment} {_WOULD[preview.action]}",
                *(f"  {one}" for one in preview.changes),
            ]
            lines += [_DRY_RUN] if is_single and preview.allowed else []
        else:
            try:
                state = server.apply(file, by=options.actor(by), reason=reason).state
            except TrackstopError:
                if results:
                    print(f"trackstop: stopped at {file}; the files before it are applied", file=sys.stderr)
                raise
            news = {"create": "just started", "none": "nothing changed", "edit": preview.summary}
            lines = [f"{preview.experiment} is {state} ({news[preview.action]})."]
        results.append({"file": str(file), **asdict(preview), "state": state})
        lines += preview.notes if preview.allowed else ()
        for line in () if as_json else lines:
            say(line)
    if as_json:
        print_json({"dry_run": dry_run, "experiments": results})
    elif dry_run and not is_single:
        say(_DRY_RUN)
    if dry_run and is_single and not previews[paths[0]].allowed:
        raise RefusedError(f"not allowed: {previews[paths[0]].reason}")


def _in_order(
    wanted: "Mapping[Path, Experiment]", previews: "Mapping[Path, Preview]"
) -> "dict[Path, Preview]":
    """Whoever gives up a range comes before whoever takes it. Raises RefusedError with every fault."""
    from msgspec.structs import replace

    from trackstop.planner.edits import overlaps_among

    live = {file: experiment for file, experiment in wanted.items() if previews[file].state != "stopped"}
    file_of = {experiment.name: file for file, experiment in live.items()}
    mistakes, order = list(overlaps_among(live)), TopologicalSorter[Path]()
    for file, preview in previews.items():
        holders = [file_of[name] for name in preview.range_held_by if name in file_of]
        order.add(file, *holders)
        if file in live and not preview.allowed and not 0 < len(holders) == len(preview.range_held_by):
            mistakes.append(f"{file}: {preview.reason}")
    try:
        ordered = list(order.static_order())
    except CycleError as error:
        ordered, names = [], " and ".join(map(str, sorted(error.args[1][1:])))
        mistakes.append(f"{names}: layer: each waits for a range that another holds; move one of them first")
    _refuse_any(mistakes, RefusedError, _UNCHANGED)
    return {file: replace(previews[file], allowed=True, reason="", range_held_by=()) for file in ordered}
