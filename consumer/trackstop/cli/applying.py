"""The commands on experiment files: `init`, `validate` and `apply`."""

from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trackstop.cli import options
from trackstop.cli.options import with_flag_groups
from trackstop_allocator.errors import InvalidInputError, RefusedError, TrackstopError

if TYPE_CHECKING:
    from trackstop.model.report import Preview


commands = typer.Typer()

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
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The experiment: TOML, YAML or JSON.")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would change, and whether that is allowed.")
    ] = False,
    by: options.By = None,
    *,
    where: options.ControlFlags,
) -> None:
    """Create or update an experiment, and start it."""
    from trackstop.cli.control import control
    from trackstop.config.experiment_file import load_experiment
    from trackstop.text.terminal import say

    load_experiment(file)  # A mistake in the file is named before any server is asked.
    experiments = control(where, create=not dry_run)
    preview = experiments.preview(file)
    if dry_run:
        _describe(preview)
    else:
        state = experiments.apply(file, by=options.actor(by)).state
        news = {
            "create": "just started",
            "none": "nothing changed",
            "edit": preview.summary,
        }
        say(f"{preview.experiment} is {state} ({news[preview.action]}).")
    for note in preview.notes:
        say(note)


def _describe(preview: "Preview") -> None:
    """Raises RefusedError, as `apply` would."""
    from trackstop.text.terminal import say

    outcomes = {
        "create": "would be created and started.",
        "none": "would not change.",
        "edit": "would change:",
    }
    say(f"{preview.experiment} {outcomes[preview.action]}")
    for change in preview.changes:
        say(f"  {change}")
    if not preview.allowed:
        raise RefusedError(f"not allowed: {preview.reason}")
    say("This is allowed. Nothing was changed, since this is a dry run.")
