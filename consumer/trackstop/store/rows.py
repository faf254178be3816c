"""One view of a tally's stored rows, from every shard."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trackstop.model.experiment import Metric
from trackstop.model.sums import Floats, Ints
from trackstop.model.units import SECOND, Micros
from trackstop.store import cells, layout, specs
from trackstop.store.database import Command, Database, script_command
from trackstop.store.details import Details
from trackstop.store.maturity import near_seconds
from trackstop.store.stored_experiment import StoredExperiment


@dataclass(frozen=True, kw_only=True)
class Series:
    """One metric's rows. Every array is by row."""

    index: int
    metric: Metric
    wait: Micros
    names: NDArray[np.void]
    """Of the type layout.ROW."""
    shards: Ints
    cells: Floats
    due: Ints
    mature: NDArray[np.bool_]
    near: NDArray[np.bool_]
    """Due within `near_seconds` of the watermark, on either side."""

    @property
    def loose(self) -> NDArray[np.bool_]:
        """The rows that compact.lua would merge."""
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


def read(database: Database, entry: StoredExperiment, metrics: Mapping[int, Metric]) -> StoredRows:
    """`metrics` are by their index in the tally."""
    return from_replies(database.call_each(commands(database, entry, metrics)), entry, metrics)


def commands(database: Database, entry: StoredExperiment, metrics: Mapping[int, Metric]) -> list[Command]:
    """One for each shard."""
    tally = entry.tally.id
    wanted = b"".join(layout.series_name(tally, index) for index in metrics)
    arguments = [layout.tally_name(tally), wanted, *layout.note_fields(tally)]
    return [script_command("read", database.keys.shard(shard), arguments) for shard in range(database.shards)]


def from_replies(
    replies: Sequence[Any], entry: StoredExperiment, metrics: Mapping[int, Metric]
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

    series, shape = [], (len(experiment.arms), len(experiment.segment_names))
    for (index, metric), parts in zip(metrics.items(), zip(*shard_series, strict=True), strict=True):
        names = np.frombuffer(b"".join(names for names, _ in parts), layout.ROW)
        shards = np.arange(len(parts)).repeat([len(rows) for _, rows in parts])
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
                cells=cells.unpack([row or b"" for _, rows in parts for row in rows], shape, metric),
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
