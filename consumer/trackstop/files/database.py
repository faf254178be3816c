"""The embedded DuckDB that reads, groups and spills for one command.

It opens only files that we wrote or already hold open, so it never sees a user's path as a pattern or a URL.
Queries name columns by position, and every other text of the user's goes in through `literal`.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from trackstop_allocator.errors import InvalidInputError

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

MEMORY_LIMIT = "500MB"
"""DuckDB's part of the gigabyte that the docs promise. Beyond it, DuckDB spills to TMPDIR."""

_MAX_THREADS = 4  # Each needs memory of its own.
_ROWS_PER_INSERT = 50_000
_NUMBERS_PER_INSERT = 500_000
_encode_lines = msgspec.json.Encoder().encode_lines


class Unreadable(Exception):
    """DuckDB could not read its input."""


class Database:
    """Starts on first use. For one thread. Use it through `open_database`."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack

    @cached_property
    def folder(self) -> Path:
        """For temporary files. It is removed with the database."""
        with writing_temporary_files():
            return Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="trackstop-")))

    @cached_property
    def connection(self) -> "DuckDBPyConnection":
        import duckdb

        settings: dict[str, Any] = {
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            "enable_external_file_cache": False,
            "pandas_analyze_sample": 0,  # A column of Python objects is read as text, whatever it mixes.
            "memory_limit": MEMORY_LIMIT,
            "checkpoint_threshold": "1TB",  # Nothing is kept, and a checkpoint after each chunk takes time.
            "temp_directory": str(self.folder / "spill"),
            "threads": min(_MAX_THREADS, os.cpu_count() or 1),
        }
        return self._prepared(duckdb.connect(config=settings))

    def another_connection(self) -> "DuckDBPyConnection":
        """One whose result can be read bit by bit while `connection` runs other queries."""
        return self._prepared(self.connection.cursor())

    def run(self, query: str) -> list[tuple[Any, ...]]:
        with translated_errors():
            return self.connection.execute(query).fetchall()

    def row(self, query: str) -> tuple[Any, ...]:
        return self.run(query)[0]

    def arrays(self, query: str) -> dict[str, NDArray[Any]]:
        """By column name. The query must give no NULL."""
        with translated_errors():
            columns = self.connection.execute(query).fetchnumpy()
        return {name: np.asarray(values) for name, values in columns.items()}

    def saved(self, *pieces: bytes) -> str:
        """An SQL literal that names a file with this content, until the next call."""
        with writing_temporary_files():
            self._scratch.seek(0)
            self._scratch.writelines(pieces)
            self._scratch.truncate()
            self._scratch.flush()
            self._scratch.seek(0)
        return path_of(self._scratch.fileno())

    def create(self, table: str, columns: Mapping[str, str]) -> None:
        """`columns` gives the SQL type of each name."""
        self.run(f"CREATE OR REPLACE TABLE {table} ({', '.join(map(' '.join, columns.items()))})")

    def insert(
        self, table: str, records: Iterable[object], fields: Mapping[str, str], select: str = "*"
    ) -> None:
        """Adds structs or dicts. `fields` gives each key's SQL type, and `select` makes a row of them."""
        types = ", ".join(f"{literal(name)}: {literal(kind)}" for name, kind in fields.items())
        remaining = iter(records)
        while batch := list(islice(remaining, _ROWS_PER_INSERT)):
            lines = f"read_ndjson({self.saved(_encode_lines(batch))}, columns = {{{types}}})"
            self.run(f"INSERT INTO {table} SELECT {select} FROM {lines}")

    def insert_numbers(self, table: str, numbers: NDArray[np.uint64]) -> None:
        for first in range(0, len(numbers), _NUMBERS_PER_INSERT):
            listed = msgspec.json.encode(numbers[first : first + _NUMBERS_PER_INSERT].tolist())
            lines = self.saved(listed[1:-1].replace(b",", b"\n"))
            settings = "header = false, auto_detect = false, columns = {n: 'UBIGINT'}"
            self.run(f"INSERT INTO {table} FROM read_csv({lines}, {settings})")

    @cached_property
    def _scratch(self) -> Any:
        return self._stack.enter_context((self.folder / "scratch").open("w+b"))

    def _prepared(self, connection: "DuckDBPyConnection") -> "DuckDBPyConnection":
        self._stack.callback(connection.close)
        connection.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
        return connection


@contextmanager
def open_database() -> Iterator[Database]:
    with ExitStack() as stack:
        yield Database(stack)


def literal(text: str) -> str:
    """An SQL expression for exactly this text."""
    quoted = "'" + text.replace("'", "''") + "'"
    return "(" + quoted.replace("\0", "' || chr(0) || '") + ")" if "\0" in text else quoted


def literals(texts: Iterable[str]) -> str:
    """A list for IN, which may not be empty."""
    return f"({', '.join(map(literal, sorted(texts)))})"


def path_of(descriptor: int) -> str:
    """An SQL literal for an open file. Its own name might hold a pattern, or bytes that are not text."""
    return f"'/dev/fd/{descriptor}'"


@contextmanager
def translated_errors() -> Iterator[None]:
    import duckdb

    try:
        yield
    except duckdb.OutOfMemoryException as error:
        raise InvalidInputError(
            f"the data fits neither in memory nor in the directory that TMPDIR names ({cause(error)})"
        ) from None
    except duckdb.InterruptException:
        raise KeyboardInterrupt from None
    except duckdb.Error as error:
        if "Could not write" in str(error):
            raise _no_room(cause(error)) from None
        raise Unreadable(cause(error)) from error
    except RuntimeError as error:
        if isinstance(error.__cause__, KeyboardInterrupt):
            raise error.__cause__ from None
        raise


@contextmanager
def writing_temporary_files() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _no_room(error.strerror) from None


def cause(error: Exception) -> str:
    return str(error).partition("\n")[0][:300]


def _no_room(why: str | None) -> InvalidInputError:
    return InvalidInputError(f"cannot write a temporary file ({why}); TMPDIR names another directory")
