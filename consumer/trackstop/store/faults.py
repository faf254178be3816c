"""The reasons why a store's counts cannot be trusted: keys that Redis lost, and a group that is shared.

A shard flags a lost key itself (see shard.lua). `record_lost_keys` moves the flag into the tallies that it
touches, where the journal keeps it and only a rebuild ends it. A shared group loses nothing for good, since
each store keeps its own offsets, so that fault ends by itself.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import structlog
from msgspec.structs import replace

from trackstop.model.report import ReportWarning
from trackstop.store.catalog import Catalog, ConflictError
from trackstop.store.database import Command, Database, script_command
from trackstop.store.stored_experiment import StoredExperiment, Tally

# The pass over a shard's buckets, which keeps them small and notices when Redis has lost one.
#
# Redis scans a bucket to find a user, so crowded buckets slow ingest, while nearly empty ones waste memory.
# When they are crowded, the pass splits each into four. Scripts work out a user's bucket themselves, so they
# never use an outdated one.
#
# A shard counts its records, and those in the buckets that the pass has seen. At the end of a pass the two
# numbers are equal, unless a bucket has vanished.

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


log = structlog.get_logger()

LOST_KEYS = (
    "Redis has lost keys of these counts, most likely by eviction: "
    "set maxmemory-policy to noeviction, then run `trackstop rebuild`."
)

_SHARED_GROUP_SECONDS = 15
"""How long that fault outlasts the consumer that found it."""


class _Lost(NamedTuple):
    records: int
    counts: int

    def touches(self, entry: StoredExperiment) -> bool:
        """A finished experiment needs no user's record."""
        return bool(self.counts or (self.records and entry.finished_at is None))


def of(database: Database, entry: StoredExperiment) -> tuple[str, ...]:
    """One sentence for each fault."""
    return tuple(each.message for each in from_replies(database.call_each(commands(database)), entry))


def commands(database: Database) -> list[Command]:
    """Send them after those for the counts, so that the faults cover all of these."""
    return [*_flag_commands(database), ("GET", _shared_group_key(database))]


def from_replies(replies: Sequence[Any], entry: StoredExperiment) -> tuple[ReportWarning, ...]:
    *flags, sharing = replies
    found = list(entry.tally.faults)
    if LOST_KEYS not in found and any(_Lost(*lost).touches(entry) for lost in flags):
        found.append(LOST_KEYS)
    if sharing:
        found.append(sharing.decode())
    return tuple(map(fault, found))


def fault(message: str) -> ReportWarning:
    return ReportWarning(kind="lost_events", message=message)


def record_lost_keys(database: Database, catalog: Catalog) -> None:
    """Give the fault to every experiment that a flagged loss touches, then clear the flags."""
    flags = _flags(database)
    lost = _Lost(*map(max, zip(*flags, strict=True)))
    if not any(lost):
        return
    while unmarked := [e for e in catalog.entries().values() if lost.touches(e) and _with_fault(e) != e]:
        with suppress(ConflictError):
            for entry in unmarked:
                catalog.commit(entry, _with_fault(entry))
                log.error("counts cannot be trusted", experiment=entry.name, cause=LOST_KEYS)
    for shard, flagged in enumerate(flags):
        if any(flagged):
            database.run("clear_losses", database.keys.shard(shard), flagged)


def check_all_keys(database: Database, catalog: Catalog) -> None:
    """Record every loss so far. A rebuild begins with it, so that no older loss is blamed on its tally."""
    sweep_all(database)
    record_lost_keys(database, catalog)


def has_lost_keys(
    database: Database, entry: StoredExperiment, between_steps: Callable[[], object] = bool
) -> bool:
    """Looks at every bucket. Call it before storing a verdict, since the sweep finds a loss only later."""
    sweep_all(database, between_steps)
    return any(lost.touches(entry) for lost in _flags(database))


def shared_group(database: Database) -> str | None:
    """What a consumer has just found in its group that does not count into this store."""
    sentence = database.call("GET", _shared_group_key(database))
    return sentence.decode() if sentence else None


def set_shared_group(database: Database, sentence: str | None) -> None:
    if sentence:
        database.call("SET", _shared_group_key(database), sentence, "EX", _SHARED_GROUP_SECONDS)
    else:
        database.call("DEL", _shared_group_key(database))


def _flags(database: Database) -> list[_Lost]:
    return [_Lost(*lost) for lost in database.call_each(_flag_commands(database))]


def _flag_commands(database: Database) -> list[Command]:
    return [script_command("losses", database.keys.shard(shard)) for shard in range(database.shards)]


def _with_fault(entry: StoredExperiment) -> StoredExperiment:
    def marked(tally: Tally) -> Tally:
        return tally if LOST_KEYS in tally.faults else replace(tally, faults=(*tally.faults, LOST_KEYS))

    return replace(entry, tally=marked(entry.tally), recount=entry.recount and marked(entry.recount))


def _shared_group_key(database: Database) -> bytes:
    return database.keys.control_prefix + b"shared-group"
