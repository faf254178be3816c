"""The `consumer` and `rebuild` commands."""

import typer

commands = typer.Typer()
