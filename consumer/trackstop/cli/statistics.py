"""The `plan` and `simulate` commands."""

import typer

commands = typer.Typer()
