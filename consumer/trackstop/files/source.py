"""Streams a file or standard input as blocks of whole lines, undoing gzip and wide encodings."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO, Any

from trackstop.config.encoding import marked_encoding
from trackstop.model import limits
from trackstop_allocator.errors import InvalidInputError

STANDARD_INPUT = "-"
_BLOCK_BYTES = 1 << 18
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"PAR1\x15": "a Parquet file; export it as CSV or JSON Lines",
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


@contextmanager
def open_source(path: str, encoding: str | None, advance: Callable[[int], None]) -> Iterator[Source]:
    """`advance` is told of each further number of stored bytes read. Raises InvalidInputError."""
    name = "standard input" if path == STANDARD_INPUT else path
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if path == STANDARD_INPUT else stack.enter_context(Path(path).open("rb"))
        except OSError as error:
            raise InvalidInputError(f"cannot read {name}: {error.strerror}") from None
        chunks = _chunks(file, name, advance)
        first = next(chunks, b"")
        for magic, advice in _NOT_TEXT.items():
            if first.startswith(magic):
                raise InvalidInputError(f"{name} is {advice}")
        chunks = chain([first], chunks)
        if encoding := marked_encoding(first) or (None if first.startswith(codecs.BOM_UTF8) else encoding):
            chunks = _as_utf8(chunks, encoding, name)
        blocks = _whole_lines(chunks)
        head = next(blocks, b"")
        while head.startswith(codecs.BOM_UTF8):
            head = head.removeprefix(codecs.BOM_UTF8)
        yield Source(name, head, chain([head], blocks), transcoded=encoding is not None)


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
        stored = io.BufferedReader(_Counted(magic, file, advance), _BLOCK_BYTES)
        stream = gzip.GzipFile(fileobj=stored) if magic == b"\x1f\x8b\x08" else stored
        while chunk := stream.read(_BLOCK_BYTES):
            yield chunk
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
        end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r", 0, -1)) + 1
        if end:
            yield pending + chunk[:end]
            pending = chunk[end:]
        elif len(pending) <= limits.MAX_RECORD_BYTES or chunk.endswith(b"\r"):
            pending += chunk
    if pending := pending.rstrip(b"\x1a"):  # The end-of-file mark of old Windows tools.
        yield pending
