"""Long runs of whole lines, for DuckDB to read. Python can then pick out the few that DuckDB declines."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trackstop.model import limits

Line = tuple[int, bytes]
"""With its number in the file."""

CHUNK_BYTES = 31 << 20
CSV_SETTINGS = (
    "header = false, auto_detect = false, strict_mode = true, hive_partitioning = false, "
    f"max_line_size = {limits.MAX_RECORD_BYTES // 4}, buffer_size = {4 << 20}"
)
"""Nothing is guessed. The buffers are small enough for several threads to share a chunk."""

_CACHED_BYTES = 1 << 18


@dataclass(frozen=True)
class Chunk:
    data: bytes
    first_line: int

    @cached_property
    def size(self) -> int:
        """The number of lines, which end in LF, CRLF or CR."""
        # Several times as fast as bytes.count, in pieces that stay in the processor's cache.
        pieces = np.array_split(np.frombuffer(self.data, np.uint8), 1 + len(self.data) // _CACHED_BYTES)
        feeds = sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)
        return feeds + self._lone_returns + (not self.data.endswith((b"\n", b"\r")))

    @property
    def is_plain(self) -> bool:
        """Whether DuckDB would cut and decode these lines as Python does."""
        return not self._lone_returns and b"\0" not in self.data and not self.data.startswith(b"\xef\xbb\xbf")

    def lines(self) -> Iterator[Line]:
        """Those that are not blank."""
        return (line for line in enumerate(self.data.splitlines(), self.first_line) if line[1].strip())

    def lines_at(self, indices: Iterable[int]) -> Iterator[Line]:
        """Those of a plain chunk's lines that are not blank."""
        for index in indices:
            start, end = self._bounds[index : index + 2].tolist()
            if (line := self.data[start:end].rstrip(b"\r\n")).strip():
                yield self.first_line + index, line

    @cached_property
    def _bounds(self) -> "np.ndarray[tuple[int], np.dtype[np.int64]]":
        ends = np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord("\n")) + 1
        return np.concatenate([[0], ends, [len(self.data)]])

    @cached_property
    def _lone_returns(self) -> int:
        return self.data.count(b"\r") - self.data.count(b"\r\n") if b"\r" in self.data else 0


def chunks_of(blocks: Iterator[bytes]) -> Iterator[Chunk]:
    first_line = 1
    while data := b"".join(take_blocks(blocks)):
        chunk = Chunk(data, first_line)
        yield chunk
        first_line += chunk.size


def take_blocks(blocks: Iterator[bytes]) -> list[bytes]:
    """The next blocks, enough for one chunk."""
    taken, size = [], 0
    while size < CHUNK_BYTES and (block := next(blocks, None)) is not None:
        taken.append(block)
        size += len(block)
    return taken
