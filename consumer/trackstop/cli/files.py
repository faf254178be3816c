"""Commands that read events and tables."""

import typer

commands = typer.Typer()
