"""One view of a tally's stored rows, from every shard.

One script reads a shard's rows, so they are of one instant. If the compacted ones are many, it leaves them to
be read in pages. Only a merge changes those, and every merge counts itself in the tally's details.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trackstop.model.experiment import Metric
from trackstop.model.sums import Floats, Ints
from trackstop.model.units import SECOND, Micros
from trackstop.store import cells, layout, specs
from trackstop.store.database import Argument, Command, Database, script_command
from trackstop.store.details import Details
from trackstop.store.maturity import near_seconds
from trackstop.store.stored_experiment import StoredExperiment

_BYTES_A_CALL = 2_000_000
_EVERY_ROW = 1 << 30

_Part = tuple[bytes, list[bytes | None]]
"""What `read` in rows.lua gives of a series: the names of all rows, and the last rows."""


class RowsMovedError(Exception):
    """Rows were merged or freed between two pages."""


@dataclass(frozen=True, kw_only=True)
class Series:
    """One metric's rows. Every array is by row."""

    index: int
    metric: Metric
    wait: Micros
    names: NDArray[np.void]
    """Of the type layout.ROW."""
    shards: Ints
    read_cells: Callable[[], Floats]
    """They are large, so a reader holds one metric's at a time. Raises RowsMovedError."""
    due: Ints
    mature: NDArray[np.bool_]
    near: NDArray[np.bool_]
    """Due within `near_seconds` of the watermark, on either side."""

    @property
    def loose(self) -> NDArray[np.bool_]:
        """The rows that `compact` in rows.lua would merge."""
        return self.mature & ~self.near & (self.due > layout.BY_SLICE)


@dataclass(frozen=True, kw_only=True)
class StoredRows:
    series: list[Series]
    """The goal's first."""
    watermark: Micros
    """The slowest shard's. Each shard's users mature by that shard's own, and fall on shards at random."""
    notes: Counter[str]
    periods: bytes
    open_hours: bytes
    details: Details


def details_key(database: Database, shard: int, tally: int) -> bytes:
    return database.keys.in_shard(shard, b"details:%08x" % tally)


def read(database: Database, entry: StoredExperiment, metrics: Mapping[int, Metric]) -> StoredRows:
    return from_replies(database, database.call_each(commands(database, entry, metrics)), entry, metrics)


def commands(
    database: Database, entry: StoredExperiment, metrics: Mapping[int, Metric], *, in_pages: bool = True
) -> list[Command]:
    """One for each shard. `metrics` are by their index in the tally."""
    tally, shape = entry.tally.id, _shape(entry)
    wanted = b"".join(layout.series_name(tally, index) for index in metrics)
    most = _BYTES_A_CALL // sum(cells.row_bytes(shape, metric) for metric in metrics.values())
    arguments: tuple[Argument, ...] = (
        layout.tally_name(tally),
        wanted,
        most if in_pages else _EVERY_ROW,
        *layout.note_fields(tally),
    )
    return [script_command("read", database.keys.shard(shard), arguments) for shard in range(database.shards)]


def from_replies(
    database: Database, replies: Sequence[Any], entry: StoredExperiment, metrics: Mapping[int, Metric]
) -> StoredRows:
    experiment = entry.experiment
    watermarks, shard_notes, shard_details, shard_series = zip(*replies, strict=True)

    notes: Counter[str] = Counter()
    texts = dict.fromkeys((layout.PERIODS, layout.OPEN_HOURS), b"")
    for values in shard_notes:
        for kind, value in zip(layout.NOTES, values, strict=True):
            if value and kind in texts:
                texts[kind] = max(texts[kind], value, key=len)
            elif value:
                notes[kind] += int(value)

    def read_cells(metric: Metric, parts: Sequence[_Part], rows: int) -> Floats:
        step = max(1, _BYTES_A_CALL // cells.row_bytes(_shape(entry), metric))
        pages = (
            page
            for shard, part in enumerate(parts)
            for page in _pages(database, entry.tally.id, shard, part, shard_details[shard], step=step)
        )
        return cells.unpack(pages, rows, _shape(entry), metric)

    series = []
    for (index, metric), parts in zip(metrics.items(), zip(*shard_series, strict=True), strict=True):
        names = np.frombuffer(b"".join(names for names, _ in parts), layout.ROW)
        shards = np.arange(len(parts)).repeat([len(names) // layout.ROW.itemsize for names, _ in parts])
        due = names["due"].astype(np.int64)
        wait = specs.longest_window(metric, metrics.values()) + experiment.lateness
        past, reach = np.array(watermarks)[shards] // SECOND - due, near_seconds(wait)
        compacted = due <= layout.BY_SLICE
        series.append(
            Series(
                index=index,
                metric=metric,
                wait=wait,
                names=names,
                shards=shards,
                read_cells=partial(read_cells, metric, parts, len(names)),
                due=due,
                mature=compacted | (past >= 0),
                near=~compacted & (past >= -reach) & (past < reach),
            )
        )
    return StoredRows(
        series=series,
        watermark=min(watermarks),
        notes=notes,
        periods=texts[layout.PERIODS],
        open_hours=texts[layout.OPEN_HOURS],
        details=Details(shard_details),
    )


def _shape(entry: StoredExperiment) -> tuple[int, int]:
    return len(entry.experiment.arms), len(entry.experiment.segment_names)


def _pages(
    database: Database, tally: int, shard: int, part: _Part, details: Sequence[bytes], *, step: int
) -> Iterator[list[bytes | None]]:
    (names, given), size = part, layout.ROW.itemsize
    named = [names[at : at + size] for at in range(0, len(names) - size * len(given), size)]
    for first in range(0, len(named), step):
        page = database.call("HMGET", database.keys.in_shard(shard, b"rows"), *named[first : first + step])
        if None in page:
            raise RowsMovedError
        yield page
    if named:
        merges = dict(zip(details[::2], details[1::2], strict=True)).get(b"merges")
        if database.call("HGET", details_key(database, shard, tally), "merges") != merges:
            raise RowsMovedError
    yield given
