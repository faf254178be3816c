"""Frees what nothing needs any more, in steps small enough that Redis keeps serving.

Each job is an iterator that does one step per item, so the caller sets the pace and may stop anywhere.
"""

from collections.abc import Iterator, Sequence

import msgspec

from trackstop.model.units import SECOND, Micros
from trackstop.store import layout
from trackstop.store.database import Database
from trackstop.store.stored_experiment import PendingDeletion
from trackstop.store.tallies import watermark
from trackstop_allocator.common.keys import ASSIGNMENT_BUCKETS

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
