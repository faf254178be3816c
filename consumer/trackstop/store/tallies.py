"""Reads a tally's counts from every shard."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trackstop.model.counts import Arrivals, Counts, MetricCounts
from trackstop.model.sums import Floats, Ints, Sums
from trackstop.model.units import SECOND, Micros
from trackstop.store import layout
from trackstop.store.database import Database
from trackstop.store.maturity import cuts_backfill, due_step, near_seconds
from trackstop.store.stored_experiment import StoredExperiment

_USERS, _NONZERO, _TOTAL, _SQUARES = range(4)
_REBUILD_SILENCE_SECONDS = 60
_STRAGGLERS = 0.01
"""A backfill leaves the past incomplete until it matures. This share of users with old clocks does not."""


@dataclass(frozen=True)
class Reading:
    counts: Counts
    next_due: Micros | None
    """When the watermark reaches this, more users are mature."""
    loose_rows: int
    """Mature rows that `compact` would merge."""


@dataclass(frozen=True)
class Changes:
    watermarks: tuple[Micros, ...]
    """By shard."""
    stamps: tuple[dict[bytes, bytes], ...]

    def stamp(self, tally: int) -> tuple[bytes | None, ...]:
        """A value that changes whenever the tally's counts do."""
        name = layout.tally_name(tally)
        return tuple(stamps.get(name) for stamps in self.stamps)


def watermark(database: Database) -> Micros:
    """0 until every partition has been read."""
    return min(
        int(database.run("changes", database.keys.shard(shard))[0]) for shard in range(database.shards)
    )


def changes(database: Database) -> Changes:
    replies = [database.run("changes", database.keys.shard(shard), [1]) for shard in range(database.shards)]
    return Changes(
        tuple(mark for mark, _ in replies),
        tuple(dict(zip(pairs[::2], pairs[1::2], strict=True)) for _, pairs in replies),
    )


def seal(database: Database, tally: int, rejected: Mapping[str, int]) -> None:
    """Mark a rebuild as whole, and note the events that it could not use."""
    for shard in range(database.shards):
        notes = {layout.SEAL: 1, **(rejected if shard == 0 else {})}
        for kind, number in notes.items():
            database.call(
                "HSET", database.keys.in_shard(shard, b"notes"), layout.note_field(tally, kind), number
            )


def unseal(database: Database, tally: int) -> None:
    database.call("HDEL", database.keys.in_shard(0, b"notes"), layout.note_field(tally, layout.SEAL))


def keep_rebuilding(database: Database, tally: int) -> None:
    """Say that the rebuild of this tally is alive. One that falls silent is given up."""
    database.call("SET", database.keys.rebuilding(tally), "", "EX", _REBUILD_SILENCE_SECONDS)


def is_rebuilding(database: Database, tally: int) -> bool:
    return bool(database.call("EXISTS", database.keys.rebuilding(tally)))


def is_retired(database: Database, tally: int) -> bool:
    specs = (database.keys.in_shard(shard, b"specs") for shard in range(database.shards))
    return any(database.call("HGET", key, layout.tally_name(tally)) == b"" for key in specs)


def compact(database: Database, entry: StoredExperiment) -> None:
    experiment = entry.experiment
    arguments = (layout.tally_name(entry.tally.id), len(experiment.segment_names), near_seconds(experiment))
    for shard in range(database.shards):
        while database.run("compact", database.keys.shard(shard), arguments):
            pass


def read(database: Database, entry: StoredExperiment, losses: Sequence[str] = ()) -> Reading:
    """Each shard's users mature by that shard's own watermark. Users fall on shards at random."""
    arguments = [layout.tally_name(entry.tally.id), *layout.note_fields(entry.tally.id)]
    replies = [
        database.run("read", database.keys.shard(shard), arguments) for shard in range(database.shards)
    ]
    notes: Counter[str] = Counter()
    for _, numbers, _, _ in replies:
        notes.update(
            {kind: int(number) for kind, number in zip(layout.NOTES, numbers, strict=True) if number}
        )

    if notes.pop(layout.SEAL, 0) < database.shards and entry.tally.rebuilt:
        losses = (
            *losses,
            "Redis lost counts that no replay brings back: run `trackstop rebuild`.",
        )

    rows = np.frombuffer(b"".join(names for _, _, names, _ in replies), layout.ROW)
    cells = _cells([text for *_, texts in replies for text in texts], entry)
    marks = np.repeat([mark for mark, *_ in replies], [len(texts) for *_, texts in replies])
    due = rows["due"].astype(np.int64)
    mature, counted = due * SECOND <= marks, due != layout.BY_SLICE
    mature |= due <= layout.BY_SLICE

    epochs, everyone = _sum_by(rows["epoch"][counted], cells[counted])
    _, grown = _sum_by(rows["epoch"][counted], cells[counted] * mature[counted, None, None, None])
    timed = mature & (due != layout.BY_EPOCH)
    slices, arrived = _sum_by(rows["slice"][timed], cells[timed, :, :, _USERS].sum(axis=1))
    came = arrived.any(axis=1)

    experiment, width = entry.experiment, entry.tally.slice_width
    wait = experiment.wait + due_step(experiment)
    complete_until = min(mark for mark, *_ in replies) - wait
    young_slices, young = _sum_by(rows["slice"][~mature], cells[~mature, :, :, _USERS].sum(axis=(1, 2)))
    if len(awaited := young_slices[young.cumsum() > _STRAGGLERS * everyone[..., _USERS].sum()]):
        complete_until = min(complete_until, int(awaited[0]) * width)

    past, reach = marks // SECOND - due, near_seconds(experiment)
    near = (due > layout.BY_SLICE) & (past >= -reach) & (past < reach)
    sizes = cells[..., (_USERS, _NONZERO)].sum(axis=(1, 2)).astype(np.float64) * counted[:, None]

    counts = Counts(
        epochs=epochs,
        goal=MetricCounts(
            everyone=_named(everyone),
            mature=_named(grown),
            arrivals=Arrivals(
                width=width, slices=slices[came], users=arrived[came], complete_until=complete_until
            ),
            inside_backfill=cuts_backfill(due, mature=mature, near=near, sizes=sizes),
        ),
        users_in_two_arms=notes.pop(layout.TWO_ARMS, 0),
        rejected=+notes,
        losses=tuple(losses),
    )
    next_due = None if mature.all() else int(due[~mature].min()) * SECOND
    return Reading(counts, next_due, int((mature & ~near & (due > layout.BY_SLICE)).sum()))


def _named(cells: Floats) -> Sums:
    return Sums.from_squares(
        users=cells[..., _USERS],
        total=cells[..., _TOTAL],
        squares=cells[..., _SQUARES],
        nonzero=cells[..., _NONZERO],
    )


def _cells(texts: list[bytes], entry: StoredExperiment) -> NDArray[np.floating]:
    """[row, arm, segment, 4]. A stored row ends at its last cell in use."""
    shape = (len(entry.experiment.arms), len(entry.experiment.segment_names), layout.CELL_NUMBERS)
    size = 8 * shape[0] * shape[1] * shape[2]
    stored = np.array(texts, f"S{size}").view("<f8").reshape(-1, *shape)  # Each is cut or padded to the size.
    cells = stored[..., (0, 1, 2, 4)]
    if entry.experiment.metric.family != "gaussian":  # Whole numbers, which doubles add exactly.
        return cells
    precise = cells.astype(np.longdouble)
    precise[..., _TOTAL:] += stored[..., (3, 5)]
    return precise


def _sum_by(labels: NDArray[np.integer], values: NDArray[np.floating]) -> tuple[Ints, Floats]:
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order].astype(np.int64), return_index=True)
    sums = np.add.reduceat(values[order], starts) if len(order) else values
    return distinct, sums.astype(np.float64)
