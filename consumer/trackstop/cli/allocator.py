"""The `allocator` command."""

import typer

commands = typer.Typer()
