"""The `trackstop` command."""

import sys

import typer

from trackstop.cli import allocator, consumer, experiments, files, local, statistics
from trackstop_allocator.errors import TrackstopError

app = typer.Typer(
    help="Adaptive A/B/n testing as a streaming service.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for group in (local, consumer, allocator, experiments, files, statistics):
    app.add_typer(group.commands)


@app.callback()
def _before_any_command() -> None:
    from trackstop_allocator.common.logs import configure_logging

    configure_logging()


def main() -> None:
    try:
        app(prog_name="trackstop")
    except TrackstopError as error:
        print(f"trackstop: {error}", file=sys.stderr)
        sys.exit(2)
