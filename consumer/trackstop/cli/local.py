"""The `demo` and `up` commands."""

import typer

commands = typer.Typer()
