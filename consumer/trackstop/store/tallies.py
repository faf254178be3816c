"""What the services ask of a tally: its counts, whether they changed, compaction, and a rebuild's marks."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from trackstop.model.units import Micros
from trackstop.store import cells, layout, periods, rows, specs
from trackstop.store.counts import read as read
from trackstop.store.database import Database
from trackstop.store.maturity import near_seconds
from trackstop.store.stored_experiment import StoredExperiment

_REBUILD_SILENCE_SECONDS = 60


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


def share_notes(database: Database, tally: int, reached: Mapping[str, int]) -> dict[str, int]:
    """By partition, the offset below which a rebuild makes the notes. Consumers make the rest.

    It is the one that the rebuild has `reached`, unless a consumer began before (see `advance` in progress.lua).
    """
    key, offsets = rows.details_key(database, 0, tally), {}
    for partition, offset in reached.items():
        database.call("HSETNX", key, f"noted_from:{partition}", offset)
        offsets[partition] = int(database.call("HGET", key, f"noted_from:{partition}") or offset)
    return offsets


def seal(database: Database, tally: int, notes: Mapping[str, int]) -> None:
    """Mark a rebuild as whole, and add its numbers of rejected events and placeholders."""
    for shard in range(database.shards):
        for kind, number in {**(notes if shard == 0 else {}), layout.SEAL: 1}.items():
            database.call(
                "HINCRBY", database.keys.in_shard(shard, b"notes"), layout.note_field(tally, kind), number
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
    """Merge the rows that no reader needs apart any more."""
    merge_mature_rows(database, entry)
    if entry.experiment.external:
        with suppress(rows.RowsMovedError):  # Another consumer is at it.
            metrics = dict(enumerate(entry.metrics_in(entry.tally)))
            periods.join(database, entry, rows.read(database, entry, metrics))


def merge_mature_rows(
    database: Database, entry: StoredExperiment, between_steps: Callable[[], object] = bool
) -> None:
    experiment = entry.experiment
    segments = len(experiment.segment_names)
    # A metric that was removed goes on being counted, so its rows must be merged too.
    metrics = entry.metrics_in(entry.tally)
    for index, metric in enumerate(metrics):
        near = near_seconds(specs.longest_window(metric, metrics) + experiment.lateness)
        arguments = (layout.series_name(entry.tally.id, index), cells.numbers_in_cell(metric), segments, near)
        for shard in range(database.shards):
            while database.run("compact", database.keys.shard(shard), (*arguments, entry.tally.id)):
                between_steps()
