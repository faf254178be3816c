"""Puts back the experiments and decisions that Redis loses in a restart, a failover or a restore."""

import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import structlog
from msgspec.structs import replace

from trackstop.kafka.journal import Journal
from trackstop.kafka.journal_pages import Contents, ForeignExperiment
from trackstop.model.counts import Counts
from trackstop.planner.erasure import with_erasures_of
from trackstop.planner.history import History
from trackstop.planner.lifecycle import includes, merge, merge_runs
from trackstop.service.experiments import Experiments
from trackstop.service.people import ForgottenIds
from trackstop.store import routes, tallies
from trackstop.store.catalog import ConflictError
from trackstop.store.database import DiskError, FullError
from trackstop.store.stored_experiment import PendingDeletion, StoredExperiment
from trackstop_allocator.errors import UnavailableError

log = structlog.get_logger()

_OUT_OF_TOUCH_SECONDS = 2.0
"""After this long without a look at Redis, it may have taken changes and lost them again, unseen."""


class RecoveringCatalog:
    """A consumer's view of the catalog: it never goes back in time. Safe to share between threads."""

    def __init__(self, experiments: Experiments, journal: Journal, *, restore: bool = False) -> None:
        """Blocks until the journal is read. A new Redis is a fresh start, unless `restore`.

        If the journal cannot be read, `watch` tries again, and `entries` fails until then.
        """
        self._experiments = experiments
        self._journal = journal
        self._restore = restore
        self._lock = threading.Lock()
        self._store = experiments.database.id
        self._known: dict[int, StoredExperiment] = {}
        self._deleted: set[int] = set()
        self._deleted_names: set[str] = set()
        self._forgotten = ForgottenIds(experiments.database, journal)
        self._checked: Mapping[str, StoredExperiment] | None = None
        self._to_copy: list[ForeignExperiment] = []
        self._unread_because: str | None = None
        self._looked_at = time.monotonic()
        with suppress(UnavailableError):
            self._read_journal()

    def entries(self) -> Mapping[str, StoredExperiment]:
        """By name. The same object comes back until something changes."""
        if self._unread_because:
            raise UnavailableError(self._unread_because)
        with self._lock:
            stored = self._experiments.catalog.entries()
            if time.monotonic() - self._looked_at > _OUT_OF_TOUCH_SECONDS:
                self._catch_up()
                stored = self._experiments.catalog.entries()
            while stored is not self._checked:
                with suppress(ConflictError):
                    if not self._repair(stored):
                        self._checked = stored
                        self._known = {entry.uid: entry for entry in stored.values()}
                        self._journal.write(stored.values())
                stored = self._experiments.catalog.entries()
            self._looked_at = time.monotonic()
            return stored

    def remember(self, entry: StoredExperiment) -> None:
        """Take note of a commit at once, in case Redis loses it before the next read."""
        with self._lock:
            known = self._known.get(entry.uid)
            if known and known.revision < entry.revision:
                self._known[entry.uid], self._checked = entry, None
                self._journal.write([entry])

    def watch(self) -> None:
        """Call it often, from one thread: it journals what has changed, and repeats failed writes."""
        if self._unread_because:
            self._read_journal()
        try:
            self.entries()
        finally:  # While Redis is away, the journal may be the only copy that is left.
            with self._lock:
                self._journal.write(self._known.values())

    def _read_journal(self) -> None:
        try:
            contents = self._journal.read(self._store)
        except UnavailableError as error:
            self._unread_because = f"the journal cannot be read yet: {error}"
            raise UnavailableError(self._unread_because) from None
        self._known, self._deleted = {entry.uid: entry for entry in contents.entries}, contents.deleted
        self._learn_deletions(contents)
        if self._restore:
            self._to_copy = contents.foreign
        elif contents.foreign:
            log.error(
                "the journal holds experiments of another store; --restore copies them into this one",
                experiments=sorted({other.entry.name for other in contents.foreign})[:20],
            )
        self._unread_because, self._looked_at = None, time.monotonic()

    def _learn_deletions(self, contents: Contents) -> None:
        named = contents.deleted_names.items()
        self._deleted_names.update(name for uid, name in named if self._restore or uid in contents.deleted)
        for store, entries in contents.forgotten.items():
            if self._restore or store == self._store:
                self._forgotten.learn(entries)

    def _catch_up(self) -> None:
        """Learn what other consumers have seen. If Kafka is away too, Redis's word has to do."""
        try:
            contents = self._journal.read_again()
        except UnavailableError as error:
            log.warning("going on without the journal's latest changes", cause=str(error))
        else:
            for uid in contents.deleted & self._known.keys():
                self._journal.note_deletion(self._known.pop(uid))
            self._deleted |= contents.deleted
            self._learn_deletions(contents)
            for entry in contents.entries:
                known = self._known.get(entry.uid)
                if entry.uid not in self._deleted and (not known or _continues(entry, known)):
                    self._known[entry.uid] = entry
            self._checked = None
        self._looked_at = time.monotonic()

    def _repair(self, stored: Mapping[str, StoredExperiment]) -> bool:
        """Whether anything had to change."""
        catalog, repaired = self._experiments.catalog, False
        if self._experiments.database.id != self._store:
            log.warning("Redis came back empty, and was made a new store")
            self._to_copy += [ForeignExperiment(self._store, entry) for entry in self._known.values()]
            self._store, self._known = self._experiments.database.id, {}
            self._journal.begin(self._store)
            return True
        self._forgotten.repair()
        with suppress(FullError, DiskError):  # Reading must go on.
            catalog.note_predecessors(self._deleted_names)
        if self._keep_latest_runs(stored):
            return True
        for entry in stored.values():
            if entry.uid in self._deleted:
                catalog.remove(entry, PendingDeletion.of(entry, self._experiments.clock()))
                cause = "an operator deleted it, and Redis came back with data from before"
                log.warning("experiment removed", experiment=entry.name, cause=cause)
                return True
        for uid, known in list(self._known.items()):
            found = stored.get(known.name)
            if found and found.uid == uid and _continues(found, known):
                continue
            if catalog.was_deleted(known):
                log.info("experiment removed", experiment=known.name, cause="an operator deleted it")
                self._deleted.add(uid)
                self._deleted_names.add(known.name)
                self._journal.note_deletion(self._known.pop(uid))
            elif found and found.uid != uid:
                cause = "Redis lost it, and another experiment has its name now"
                log.error("experiment removed", experiment=known.name, cause=cause)
                self._journal.note_replacement(self._known.pop(uid))
            else:
                self._known[uid] = catalog.commit(found, self._restored(known, found))
                log.warning("Redis lost changes to an experiment; they are restored", experiment=known.name)
                repaired = True
        if self._to_copy and not repaired:
            self._copy_foreign()
            return True
        return repaired

    def _keep_latest_runs(self, stored: Mapping[str, StoredExperiment]) -> bool:
        """Of two runs of an experiment, the earlier leaves Redis and the journal. Whether there were two."""
        experiments, latest = self._experiments, dict[int, StoredExperiment]()
        for known in sorted(self._known.values(), key=lambda entry: -entry.history.started_at):
            if latest.setdefault(known.lineage, known) is not known:
                self._forget_run(known, latest[known.lineage])
        for found in stored.values():
            held = latest.get(found.lineage)
            if held is None or held.uid == found.uid:
                continue
            later, earlier = (found, held) if found.succeeds(held) else (held, found)
            if later is held:
                later = replace(held, recount=None, finished_at=None)
                log.warning("Redis lost a restart; it is restored", experiment=held.name)
            now = experiments.clock()
            history = merge_runs(later.history, earlier.history, partial(self._counts, later), now)
            if later is not found or history != found.history:
                deletion = PendingDeletion.of(earlier, now)
                later = experiments.catalog.commit(found, replace(later, history=history), deletion=deletion)
            self._forget_run(earlier, later)
            return True
        return False

    def _forget_run(self, earlier: StoredExperiment, later: StoredExperiment) -> None:
        self._known.pop(earlier.uid, None)
        self._known[later.uid] = later
        self._journal.write([later])  # First, so that the journal always holds one of them.
        self._journal.note_deletion(earlier)
        self._deleted.add(earlier.uid)

    def _counts(self, entry: StoredExperiment, history: History) -> Counts:
        return self._experiments.counts(replace(entry, history=history))

    def _copy_foreign(self) -> None:
        """Copy other stores' experiments into this one, but for names that are taken. The originals stay."""
        catalog = self._experiments.catalog
        # Once this store has read events, the replay has passed these experiments by.
        missed = tallies.watermark(self._experiments.database) > 0
        for source, entry in self._to_copy:
            if catalog.was_deleted(entry) or any(other.succeeds(entry) for _, other in self._to_copy):
                continue
            self._journal.note_source(source)
            tally = replace(entry.tally, rebuilt=missed, faults=())
            try:
                catalog.commit(None, replace(entry, tally=tally, recount=None, finished_at=None))
                log.warning("experiment restored from the journal", experiment=entry.name, store=source)
            except ConflictError:
                found = catalog.entries().get(entry.name)
                # Another consumer was first, maybe with an older copy. Another store's restart is not ours.
                if found and (found.uid == entry.uid or (entry.succeeds(found) and not self._restore)):
                    self._known[entry.uid] = entry
                else:
                    log.warning("experiment not restored, as its name is taken", experiment=entry.name)
        self._to_copy = []

    def _restored(self, known: StoredExperiment, found: StoredExperiment | None) -> StoredExperiment:
        """Both copies' decisions, over the tally that goes with the counts that Redis has now."""
        if not found:
            return replace(known, recount=None, finished_at=None)
        known = replace(known, history=with_erasures_of(known.history, found.history))
        found = replace(found, history=with_erasures_of(found.history, known.history))
        experiments, base = self._experiments, found
        if tallies.is_retired(experiments.database, found.tally.id) and found.finished_at is None:
            base = replace(known, recount=None)  # In a Cluster, only the catalog went back.
        elif known.tally.generation > found.tally.generation:
            # The rebuild is lost, so the report must say so.
            tallies.unseal(experiments.database, found.tally.id)
            tally = replace(found.tally, rebuilt=True, counts_from=known.tally.counts_from)
            base = replace(found, tally=tally)
        if known.tally.id == base.tally.id and known.tally.faults:
            base = replace(base, tally=replace(base.tally, faults=known.tally.faults))
        history = merge(known.history, found.history, partial(self._counts, base), experiments.clock())
        base = replace(base, revision=known.revision)
        return routes.edited(base, history, experiments.clock(), has_users=True)


def _continues(found: StoredExperiment, known: StoredExperiment) -> bool:
    return found.stamp == known.stamp or (
        found.revision > known.revision
        and includes(found.history, with_erasures_of(known.history, found.history))
    )
