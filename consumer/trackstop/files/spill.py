"""Groups any number of records by user in bounded memory, through one temporary file."""

import marshal
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from typing import IO, Any

from xxhash import xxh3_64_intdigest

from trackstop_allocator.errors import InvalidInputError

Record = tuple[Any, ...]
"""Plain values, of which the first is the user."""

IN_MEMORY = 100_000
_PARTS = 256
_MAX_DEPTH = 3  # A part that is still too large by then is one user's.


def group_by_user(
    records: Iterable[Record], in_memory: int = IN_MEMORY, depth: int = 0
) -> Iterator[list[Record]]:
    """Each user's records. All are read before the first group is given."""
    records = iter(records)
    batch = list(islice(records, in_memory if depth < _MAX_DEPTH else None))
    if len(batch) < in_memory or depth == _MAX_DEPTH:
        groups = defaultdict(list)
        for record in batch:
            groups[record[0]].append(record)
        yield from groups.values()
        return
    with ExitStack() as stack:
        extents: list[list[tuple[int, int]]] = [[] for _ in range(_PARTS)]
        try:
            file = stack.enter_context(tempfile.TemporaryFile(prefix="trackstop-"))
            while batch:
                _write(file, batch, extents, depth)
                batch.clear()
                batch += islice(records, in_memory)
            file.flush()
        except OSError as error:
            raise no_room(error) from None
        for part in extents:
            stored = (marshal.loads(os.pread(file.fileno(), size, start)) for start, size in part)
            yield from group_by_user(chain.from_iterable(stored), in_memory, depth + 1)


def no_room(error: OSError) -> InvalidInputError:
    return InvalidInputError(
        f"cannot write a temporary file ({error.strerror}); TMPDIR names another directory"
    )


def _write(file: IO[bytes], batch: list[Record], extents: list[list[tuple[int, int]]], seed: int) -> None:
    parts: list[list[Record]] = [[] for _ in range(_PARTS)]
    for record in batch:
        parts[xxh3_64_intdigest(record[0].encode(), seed) % _PARTS].append(record)
    for part, extent in zip(parts, extents, strict=True):
        if part:
            extent.append((file.tell(), file.write(marshal.dumps(part, 2))))
