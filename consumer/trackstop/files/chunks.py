"""Long runs of whole lines, for DuckDB to read. Python can then pick out the few that DuckDB declines."""

from collections.abc import Iterable, Iterator, Sequence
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


@dataclass(frozen=True)
class Chunk:
    blocks: Sequence[bytes]
    """Each holds whole lines, and none is empty. They are joined only if Python must read some."""
    first_line: int

    @cached_property
    def size(self) -> int:
        """The number of lines, which end in LF, CRLF or CR."""
        # Several times as fast as bytes.count.
        feeds = sum(
            int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))) for block in self.blocks
        )
        return feeds + self._lone_returns + (not self.blocks[-1].endswith((b"\n", b"\r")))

    @property
    def is_plain(self) -> bool:
        """Whether DuckDB would cut and decode these lines as Python does."""
        has_zeros = any(b"\0" in block for block in self.blocks)
        return not (self._lone_returns or has_zeros or self.blocks[0].startswith(b"\xef\xbb\xbf"))

    def lines(self) -> Iterator[Line]:
        """Those that are not blank."""
        return (line for line in enumerate(self._data.splitlines(), self.first_line) if line[1].strip())

    def lines_at(self, indices: Iterable[int]) -> Iterator[Line]:
        """Those of a plain chunk's lines that are not blank."""
        for index in indices:
            start, end = self._bounds[index : index + 2].tolist()
            if (line := self._data[start:end].rstrip(b"\r\n")).strip():
                yield self.first_line + index, line

    @cached_property
    def _data(self) -> bytes:
        return b"".join(self.blocks)

    @cached_property
    def _bounds(self) -> "np.ndarray[tuple[int], np.dtype[np.int64]]":
        ends = np.flatnonzero(np.frombuffer(self._data, np.uint8) == ord("\n")) + 1
        return np.concatenate([[0], ends, [len(self._data)]])

    @cached_property
    def _lone_returns(self) -> int:
        return sum(block.count(b"\r") - block.count(b"\r\n") for block in self.blocks if b"\r" in block)


def chunks_of(blocks: Iterator[bytes]) -> Iterator[Chunk]:
    first_line = 1
    while taken := take_blocks(blocks):
        chunk = Chunk(taken, first_line)
        yield chunk
        first_line += chunk.size


def take_blocks(blocks: Iterator[bytes]) -> list[bytes]:
    """The next blocks, enough for one chunk, without the empty ones."""
    taken, size = [], 0
    while size < CHUNK_BYTES and (block := next(filter(None, blocks), None)):
        taken.append(block)
        size += len(block)
    return taken
