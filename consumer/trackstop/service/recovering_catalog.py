"""Puts back the experiments and decisions that Redis loses in a restart, a failover or a restore."""

import threading
from collections.abc import Mapping
from contextlib import suppress

import structlog
from msgspec.structs import replace

from trackstop.kafka.journal import Journal
from trackstop.planner.merging import includes, merge
from trackstop.service.experiments import Experiments
from trackstop.store import tallies
from trackstop.store.catalog import ConflictError
from trackstop.store.stored_experiment import PendingDeletion, StoredExperiment

log = structlog.get_logger()


class RecoveringCatalog:
    """A consumer's view of the catalog: it never goes back in time. Safe to share between threads."""

    def __init__(self, experiments: Experiments, journal: Journal, *, restore: bool = False) -> None:
        """Blocks until the journal is read. A new Redis is a fresh start, unless `restore`."""
        self._experiments = experiments
        self._journal = journal
        self._lock = threading.Lock()
        self._store = experiments.database.id
        entries, self._deleted, strays = journal.read(self._store)
        self._known = {entry.uid: entry for entry in entries}
        self._checked: Mapping[str, StoredExperiment] | None = None
        if restore:
            self._adopt(strays)
        elif strays:
            log.error(
                "the journal holds experiments of a Redis that is gone; --restore brings them back",
                experiments=sorted({entry.name for _, entry in strays})[:20],
            )

    def entries(self) -> Mapping[str, StoredExperiment]:
        """By name. The same object comes back until something changes."""
        with self._lock:
            while (stored := self._experiments.catalog.entries()) is not self._checked:
                with suppress(ConflictError):
                    if not self._repair(stored):
                        self._checked = stored
                        self._known = {entry.uid: entry for entry in stored.values()}
                        self._journal.write(self._store, stored.values())
            return stored

    def remember(self, entry: StoredExperiment) -> None:
        """Take note of a commit at once, in case Redis loses it before the next read."""
        with self._lock:
            known = self._known.get(entry.uid)
            if known and known.revision < entry.revision:
                self._known[entry.uid], self._checked = entry, None
                self._journal.write(self._store, [entry])

    def watch(self) -> None:
        """Call it often: it journals what commands have changed, and repeats writes that failed."""
        self.entries()
        with self._lock:
            self._journal.write(self._store, self._known.values())

    def _repair(self, stored: Mapping[str, StoredExperiment]) -> bool:
        """Whether anything had to change."""
        catalog, repaired = self._experiments.catalog, False
        if self._experiments.database.id != self._store:
            log.warning("Redis came back empty, and was made a new store")
            strays = [(self._store, entry) for entry in self._known.values()]
            self._store, self._known = self._experiments.database.id, {}
            self._adopt(strays)
            return True
        for entry in stored.values():
            if entry.uid in self._deleted:
                catalog.remove(entry, PendingDeletion.of(entry, self._experiments.clock()))
                return True
        for uid, known in list(self._known.items()):
            found = stored.get(known.name)
            if found and found.uid == uid and _continues(found, known):
                continue
            deleted = catalog.was_deleted(uid)
            if deleted or (found and found.uid != uid):
                if not deleted:
                    log.error("Redis lost an experiment, and its name is taken again", experiment=known.name)
                self._deleted.add(uid)
                self._journal.erase(self._store, self._known.pop(uid))
            else:
                self._known[uid] = catalog.commit(found, self._restored(known, found))
                log.warning("Redis lost changes to an experiment; they are restored", experiment=known.name)
                repaired = True
        return repaired

    def _adopt(self, strays: list[tuple[str, StoredExperiment]]) -> None:
        """Move another store's experiments into this one, but for names that are taken."""
        experiments = self._experiments
        # Once this store has read events, the replay has passed these experiments by.
        missed = tallies.watermark(experiments.database) > 0
        for store, entry in reversed(strays):
            tally = replace(entry.tally, rebuilt=missed)
            with suppress(ConflictError):
                experiments.catalog.commit(None, replace(entry, tally=tally, recount=None, finished_at=None))
                log.warning("experiment restored from the journal", experiment=entry.name)
            self._journal.erase(store, entry)

    def _restored(self, known: StoredExperiment, found: StoredExperiment | None) -> StoredExperiment:
        """Both copies' decisions, over the tally that goes with the counts that Redis has now."""
        if not found:
            return replace(known, recount=None, finished_at=None)
        experiments, base = self._experiments, found
        if tallies.is_retired(experiments.database, found.tally.id) and found.finished_at is None:
            base = replace(known, recount=None)  # In a Cluster, only the catalog went back.
        elif (
            known.tally.generation > found.tally.generation
        ):  # The rebuild is lost, so the report must say so.
            tallies.unseal(experiments.database, found.tally.id)
            base = replace(found, tally=replace(found.tally, rebuilt=True))
        history = merge(
            known.history,
            found.history,
            lambda at: experiments.counts(replace(base, history=at)),
            experiments.clock(),
        )
        return replace(base, history=history, revision=known.revision)


def _continues(found: StoredExperiment, known: StoredExperiment) -> bool:
    return found.stamp == known.stamp or (
        found.revision > known.revision and includes(found.history, known.history)
    )
