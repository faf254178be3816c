"""The `trackstop` command."""

import sys
from typing import Annotated

import typer

from trackstop import __version__
from trackstop.cli import allocator, applying, consumer, doctor, experiments, files, local, statistics
from trackstop_allocator.errors import TrackstopError

app = typer.Typer(
    help="Adaptive A/B/n testing as a streaming service.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for group in (local, consumer, doctor, allocator, applying, experiments, files, statistics):
    app.add_typer(group.commands)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"trackstop {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    from trackstop_allocator.common.logs import configure_logging

    configure_logging()


def main() -> None:
    try:
        app(prog_name="trackstop")
    except TrackstopError as error:
        print(f"trackstop: {error}", file=sys.stderr)
        sys.exit(2)
