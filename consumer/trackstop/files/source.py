"""Streams a file or standard input as blocks of whole lines, undoing gzip and wide encodings."""

import codecs
import gzip
import io
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any, Literal

from trackstop.config.encoding import marked_encoding
from trackstop.files.chunks import take_blocks
from trackstop.files.database import writing_temporary_files
from trackstop.files.paths import STANDARD_INPUT
from trackstop.model import limits
from trackstop_allocator.errors import InvalidInputError

Format = Literal["text", "parquet", "workbook"]

BLOCK_BYTES = 1 << 18
_FORMATS: dict[bytes, Format] = {
    b"PAR1\x15": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
}
_NOT_TEXT = {
    b"ARROW1\0": "an Arrow file; save it as Parquet, or pass its table to trackstop.analyze",
    b"Obj\x01": "an Avro file; export it as JSON Lines",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it through zstdcat",
    b"\xfd7zXZ": "compressed with xz; pipe it through xzcat",
    b"BZh9": "compressed with bzip2; pipe it through bzcat",
}


@dataclass(frozen=True)
class Source:
    name: str
    head: bytes
    """The first block, from which the format is recognised."""
    blocks: Iterator[bytes]
    """All of them, the head included. They are UTF-8 if `transcoded`, and otherwise as they were saved."""
    transcoded: bool


@dataclass(frozen=True)
class BinarySource:
    name: str
    format: Format
    file: IO[bytes]
    """A regular file, at its start."""


@contextmanager
def open_source(
    path: str, encoding: str | None, advance: Callable[[int], None]
) -> Iterator[Source | BinarySource]:
    """`advance` is told of each further number of stored bytes read. Raises InvalidInputError."""
    name = "standard input" if path == STANDARD_INPUT else path
    with ExitStack() as stack:
        try:
            file: IO[bytes] = (
                sys.stdin.buffer if path == STANDARD_INPUT else stack.enter_context(Path(path).open("rb"))
            )
        except OSError as error:
            raise InvalidInputError(f"cannot read {name}: {error.strerror}") from None
        chunks = _chunks(file, name, advance)
        first = next(chunks, b"")
        for magic, advice in _NOT_TEXT.items():
            if first.startswith(magic):
                raise InvalidInputError(f"{name} is {advice}")
        chunks = chain([first], chunks)
        if binary := _binary_format(first):
            if path == STANDARD_INPUT or not file.seekable() or os.pread(file.fileno(), 4, 0) != first[:4]:
                file = stack.enter_context(copied(chunks))
            unread = os.fstat(file.fileno()).st_size - file.tell()
            file.seek(0)
            yield BinarySource(name, binary, file)
            advance(unread)
            return
        if encoding := marked_encoding(first) or (None if first.startswith(codecs.BOM_UTF8) else encoding):
            chunks = _as_utf8(chunks, encoding, name)
        blocks = _whole_lines(chunks)
        head = next(blocks, b"")
        while head.startswith(codecs.BOM_UTF8):
            head = head.removeprefix(codecs.BOM_UTF8)
        if path != STANDARD_INPUT and file.seekable():  # A thread that waits on a pipe could not be stopped.
            blocks = _read_ahead(blocks, stack.enter_context(ThreadPoolExecutor(1)))
        yield Source(name, head, chain([head], blocks), transcoded=encoding is not None)


@contextmanager
def copied(chunks: Iterable[bytes]) -> Iterator[IO[bytes]]:
    """A temporary file with this content, for what must be read out of order or twice."""
    with ExitStack() as stack:
        with writing_temporary_files():
            file = stack.enter_context(tempfile.NamedTemporaryFile(prefix="trackstop-"))
            file.writelines(chunks)
            file.flush()
        yield file


def _read_ahead(blocks: Iterator[bytes], executor: Executor) -> Iterator[bytes]:
    """Reads and decompresses the next chunk while DuckDB parses this one."""
    coming = executor.submit(take_blocks, blocks)
    while taken := coming.result():
        coming = executor.submit(take_blocks, blocks)
        yield from taken


def _binary_format(head: bytes) -> Format | None:
    if head.startswith(b"PAR1") and head.endswith(b"PAR1"):  # One with no rows starts with its schema.
        return "parquet"
    return next((name for magic, name in _FORMATS.items() if head.startswith(magic)), None)


class _Counted(io.RawIOBase):
    """A stream whose first bytes were already taken, since a pipe cannot go back."""

    def __init__(self, taken: bytes, file: IO[bytes], advance: Callable[[int], None]) -> None:
        self._taken, self._file, self._advance = io.BytesIO(taken), file, advance

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._taken.read(len(buffer)) or self._file.read(len(buffer))
        buffer[: len(data)] = data
        self._advance(len(data))
        return len(data)


def _chunks(file: IO[bytes], name: str, advance: Callable[[int], None]) -> Iterator[bytes]:
    try:
        magic = file.read(3)
        if magic == b"\x1f\x8b\x08":
            stream = gzip.GzipFile(fileobj=io.BufferedReader(_Counted(magic, file, advance), BLOCK_BYTES))
            yield from iter(partial(stream.read, BLOCK_BYTES), b"")
            return
        chunk = magic + file.read(BLOCK_BYTES - len(magic))
        while chunk:
            advance(len(chunk))
            yield chunk
            chunk = file.read(BLOCK_BYTES)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InvalidInputError(f"{name}: the gzip data is cut short or damaged ({error})") from None
    except OSError as error:
        raise InvalidInputError(f"cannot read {name}: {error.strerror}") from None


def _as_utf8(chunks: Iterator[bytes], encoding: str, name: str) -> Iterator[bytes]:
    try:
        "a".encode(encoding)  # This also refuses codecs that are not for text.
        decoder = codecs.getincrementaldecoder(encoding)()
    except (LookupError, ValueError):
        raise InvalidInputError(f"--encoding: {encoding!r} is unknown; try utf-8 or cp1252") from None
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise InvalidInputError(
            f"{name} is not valid {encoding} ({getattr(error, 'reason', error)})"
        ) from None


def _whole_lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A line past the limit on records loses its middle: it stays too long, and memory stays bounded."""
    pending = b""
    for chunk in chunks:
        # A carriage return at the very end may be half of a CRLF.
        feed = chunk.rfind(b"\n")
        end = max(feed, chunk.rfind(b"\r", feed + 1, -1)) + 1
        if end:
            yield pending + memoryview(chunk)[:end]
            pending = chunk[end:]
        elif len(pending) <= limits.MAX_RECORD_BYTES or chunk.endswith(b"\r"):
            pending += chunk
    if pending := pending.rstrip(b"\x1a"):  # The end-of-file mark of old Windows tools.
        yield pending
