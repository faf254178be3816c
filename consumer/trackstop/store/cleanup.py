"""Frees what nothing needs any more, in steps small enough that Redis keeps serving.

Each job is an iterator that does one step per item, so the caller sets the pace and may stop anywhere.
"""

from collections.abc import Iterator, Sequence

import msgspec

from trackstop.model.units import SECOND, Micros
from trackstop.store import layout
from trackstop.store.database import Database
from trackstop.store.stored_experiment import Grave
from trackstop.store.tallies import watermark
from trackstop_allocator.common.keys import ASSIGNMENT_BUCKETS, assignment_key

SETTLING: Micros = 2 * SECOND
"""How long after a change a sidecar may still store an assignment under the old plan."""

_SECOND_SWEEP: Micros = 60 * SECOND
"""A sidecar that was cut off from Redis keeps its plan, and stores assignments, for half a minute more."""
_KEYS_A_CALL = 256


def expire(database: Database) -> Iterator[None]:
    """Drop the conversions and links that have waited long enough for an exposure."""
    before = f"({watermark(database) // SECOND}"
    for shard in range(database.shards):
        waiting = layout.shard_key(shard, b"waiting")
        while found := database.call("ZRANGEBYSCORE", waiting, "-inf", before, "LIMIT", 0, 1):
            starts = range(0, len(found[0]), layout.WAITING_ITEM_BYTES)
            users = (int.from_bytes(found[0][start : start + 8]) for start in starts)
            buckets = (layout.bucket_key(user, database.shards) for user in users)
            database.run("expire", [*layout.shard_keys(shard), *buckets], found)
            yield


def graves(database: Database) -> list[Grave]:
    return [msgspec.json.decode(text, type=Grave) for text in database.call("SMEMBERS", layout.GRAVES)]


def bury(database: Database, dead: Sequence[Grave]) -> Iterator[None]:
    """Free the graves' data in one pass over the users. Each must be older than SETTLING."""
    if not dead:
        return
    for shard in range(database.shards):
        for grave in dead:
            yield from _retire(database, shard, grave)
        buckets = [
            layout.bucket_key(b, database.shards) for b in range(shard, layout.BUCKETS, database.shards)
        ]
        done, ahead = 0, _KEYS_A_CALL
        while done < len(buckets) and any(grave.tallies for grave in dead):
            finished = database.run("purge", [*layout.shard_keys(shard), *buckets[done : done + ahead]])
            done, ahead = done + finished, min(_KEYS_A_CALL, 2 * finished)
            yield
    for grave in dead:
        if grave.tallies and grave.uid is not None:
            again = Grave(at=grave.at + _SECOND_SWEEP, tallies=(), uid=grave.uid)
            database.call("SADD", layout.GRAVES, msgspec.json.encode(again))
    database.call("SREM", layout.GRAVES, *map(msgspec.json.encode, dead))


def _retire(database: Database, shard: int, grave: Grave) -> Iterator[None]:
    for tally in grave.tallies:
        notes = [] if grave.keep_counts else layout.note_fields(tally)
        while database.run("retire", layout.shard_keys(shard), [layout.tally_name(tally), *notes]):
            yield
    if grave.uid is not None:
        buckets = range(shard, ASSIGNMENT_BUCKETS, database.shards)
        for first in range(0, len(buckets), _KEYS_A_CALL):
            part = buckets[first : first + _KEYS_A_CALL]
            database.call("UNLINK", *(assignment_key(grave.uid, bucket, database.shards) for bucket in part))
            yield
