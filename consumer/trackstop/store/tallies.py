"""The upkeep of tallies: whether they changed, compaction, a rebuild's marks, and freeing what is dead."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import msgspec

from trackstop.model.units import SECOND, Micros
from trackstop.store import layout, periods, routes, rows
from trackstop.store.counts import read as read
from trackstop.store.database import Database
from trackstop.store.rows import near_seconds
from trackstop.store.stored_experiment import PendingDeletion, StoredExperiment
from trackstop_allocator.common.keys import ASSIGNMENT_BUCKETS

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

    It is the one that the rebuild has `reached`, unless a consumer began before (see progress.lua).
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
        near = near_seconds(routes.longest_window(metric, metrics) + experiment.lateness)
        arguments = (layout.series_name(entry.tally.id, index), rows.numbers_in_cell(metric), segments, near)
        for shard in range(database.shards):
            while database.run("compact", database.keys.shard(shard), (*arguments, entry.tally.id)):
                between_steps()


# Frees what nothing needs any more, in steps small enough that Redis keeps serving.
#
# Each job is an iterator that does one step per item, so the caller sets the pace and may stop anywhere.

SETTLING: Micros = 2 * SECOND
"""How long after a change a sidecar may still store an assignment under the old plan."""

_SECOND_SWEEP: Micros = 60 * SECOND
"""A sidecar that was cut off from Redis keeps its plan, and stores assignments, for half a minute more."""
_KEYS_A_CALL = 256


def expire(database: Database, until: Micros | None = None) -> Iterator[None]:
    """Drop the conversions and links that have waited long enough for an exposure, by the watermark.

    `until` stands in for it when Redis is full, since the watermark cannot move then.
    """
    before = (watermark(database) if until is None else until) // SECOND
    for shard in range(database.shards):
        while database.run("expire", database.keys.shard(shard), [before]):
            yield


def expire_rebuilt(database: Database) -> Iterator[None]:
    """Drop only the old conversions that a rebuild has folded and nobody needs, whose `keep` is 0."""
    return expire(database, SECOND)


def pending_deletions(database: Database) -> list[PendingDeletion]:
    return [
        msgspec.json.decode(text, type=PendingDeletion)
        for text in database.call("SMEMBERS", database.keys.pending_deletions)
    ]


def free(database: Database, dead: Sequence[PendingDeletion]) -> Iterator[None]:
    """Free the deletions' data in one pass over the users. Each must be older than SETTLING."""
    if not dead:
        return
    for shard in range(database.shards):
        for deletion in dead:
            yield from _retire(database, shard, deletion)
        bucket = shard
        while bucket < layout.FIRST_BUCKETS and any(deletion.tallies for deletion in dead):
            bucket = database.run("purge", database.keys.shard(shard), [bucket, database.shards])
            yield
    for deletion in dead:
        again = []
        if deletion.tallies and deletion.uid is not None:
            again.append(PendingDeletion(at=deletion.at + _SECOND_SWEEP, tallies=(), uid=deletion.uid))
        database.run("freed", database.keys.control, [*map(msgspec.json.encode, (deletion, *again))])


def _retire(database: Database, shard: int, deletion: PendingDeletion) -> Iterator[None]:
    for tally in deletion.tallies:
        notes = [] if deletion.keep_counts else layout.note_fields(tally)
        while database.run("retire", database.keys.shard(shard), [layout.tally_name(tally), *notes]):
            yield
    if deletion.uid is not None:
        buckets = range(shard, ASSIGNMENT_BUCKETS, database.shards)
        for first in range(0, len(buckets), _KEYS_A_CALL):
            part = buckets[first : first + _KEYS_A_CALL]
            database.call(
                "UNLINK",
                *(database.keys.assignment(deletion.uid, bucket, database.shards) for bucket in part),
            )
            yield
