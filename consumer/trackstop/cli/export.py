"""The `export` command."""

import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from trackstop.cli import options
from trackstop.cli.file_options import warn
from trackstop_allocator.errors import InvalidInputError

commands = typer.Typer()


@commands.command()
def export(
    name: options.Name,
    path: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="Parquet if it ends in .parquet, else CSV; - is standard output."
        ),
    ],
    redis_url: options.RedisUrl = options.DEFAULT_REDIS_URL,
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Write an experiment's counts by epoch, from which `analyze` gives the same lifts."""
    from trackstop.files.export import export_columns, write_csv, write_parquet
    from trackstop.service.experiments import Experiments
    from trackstop.text.terminal import say

    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".json", ".jsonl", ".gz", ".toml", ".yaml", ".yml"):
        raise InvalidInputError(f"export writes CSV or Parquet, so {path} should end in .csv or .parquet")
    with closing(Experiments(redis_url, namespace=namespace)) as experiments:
        entry = experiments.catalog.entry(name)
        counts = experiments.counts(entry)
    columns = export_columns(entry.history, counts)
    warn([*(fault.message for fault in counts.faults), *counts.losses])
    if entry.history.state == "stopped":
        warn(
            [f"the report of {name!r} dates from its stop, and these counts include users who matured later"]
        )
    if path == "-":
        write_csv(columns, sys.stdout)
        return
    with _replacing(Path(path)) as draft:
        if suffix in (".parquet", ".pq"):
            with draft.open("wb") as file:
                write_parquet(columns, file)
        else:
            with draft.open("w", encoding="utf-8", newline="") as text:
                write_csv(columns, text)
    rows = len(columns[0].cells)
    say(f"Wrote {rows:,} {'row' if rows == 1 else 'rows'} to {path}.")


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A draft that takes the file's place once it is whole. A device or a pipe is written to directly."""
    try:
        if path.exists() and not path.is_file():
            yield path
            return
        target = path.resolve()
        draft = target.with_name(f".trackstop-{os.getpid()}.draft")
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InvalidInputError(f"cannot write {path}: {error.strerror}") from None
