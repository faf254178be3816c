"""The pass over a shard's buckets, which keeps them small and notices when Redis has lost one.

Redis scans a bucket to find a user, so crowded buckets slow ingest, while nearly empty ones waste memory.
When they are crowded, the pass splits each into four. Scripts work out a user's bucket themselves, so they
never use an outdated one.

A shard counts its records, and those in the buckets that the pass has seen. At the end of a pass the two
numbers are equal, unless a bucket has vanished.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from trackstop.store.database import Database

CROWDED = 24
"""Records in the average bucket. A new store reaches it at about three million users."""
_STEPS_A_ROUND = 2


def sweep_some(database: Database) -> Iterator[None]:
    """One step for each item. Called every second, it passes over a new store in about a minute.

    A pass that splits goes on to its end.
    """
    for shard in range(database.shards):
        for _ in range(max(1, _STEPS_A_ROUND // database.shards)):
            while _step(database, shard).is_splitting:
                yield
            yield


def sweep_all(database: Database, between_steps: Callable[[], object] = bool) -> None:
    """Look at every bucket."""
    for shard in range(database.shards):
        for _ in range(2):  # The pass that is under way may have gone by a bucket before it was lost.
            while not _step(database, shard).has_ended:
                between_steps()


class _Step(NamedTuple):
    has_ended: bool
    is_splitting: bool


def _step(database: Database, shard: int) -> _Step:
    reply = database.run("sweep", database.keys.shard(shard), (shard, database.shards, str(CROWDED)))
    return _Step(*map(bool, reply))
