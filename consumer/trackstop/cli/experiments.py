"""Commands that create, show and change experiments."""

import typer

commands = typer.Typer()
