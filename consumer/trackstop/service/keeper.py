"""Puts back the experiments and decisions that Redis loses in a restart, a failover or a restore."""

import threading
from collections.abc import Mapping
from contextlib import suppress

import structlog
from msgspec.structs import replace

from trackstop.ingest.journal import Journal
from trackstop.planner import lifecycle
from trackstop.planner.ledger import Ledger
from trackstop.service.desk import Desk
from trackstop.store import tallies
from trackstop.store.catalog import ConflictError
from trackstop.store.entry import Entry, Grave
from trackstop_allocator.errors import RefusedError

log = structlog.get_logger()


class Keeper:
    """A consumer's view of the catalog: it never goes back in time. Safe to share between threads."""

    def __init__(self, desk: Desk, journal: Journal) -> None:
        """Blocks until the journal is read."""
        self._desk = desk
        self._journal = journal
        self._lock = threading.Lock()
        self._store = desk.database.id
        entries, self._deleted = journal.read(self._store)
        self._known = {entry.uid: entry for entry in entries}
        self._checked: Mapping[str, Entry] | None = None

    def entries(self) -> Mapping[str, Entry]:
        """By name. The same object comes back until something changes."""
        with self._lock:
            while (stored := self._desk.catalog.entries()) is not self._checked:
                with suppress(ConflictError):
                    if not self._repair(stored):
                        self._checked = stored
                        self._known = {entry.uid: entry for entry in stored.values()}
                        self._journal.write(self._store, stored.values())
            return stored

    def remember(self, entry: Entry) -> None:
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

    def _repair(self, stored: Mapping[str, Entry]) -> bool:
        """Whether anything had to change."""
        catalog, repaired = self._desk.catalog, False
        if self._desk.database.id != self._store:
            log.warning("Redis now holds another store; the experiments of the old one are left behind")
            self._store, self._known = self._desk.database.id, {}
        for entry in stored.values():
            if entry.uid in self._deleted:
                catalog.remove(entry, Grave.of(entry, self._desk.clock()))
                return True
        for uid, known in list(self._known.items()):
            found = stored.get(known.name)
            if found and found.uid == uid and _continues(found, known):
                continue
            if catalog.was_deleted(uid) or (found and found.uid != uid):
                self._deleted.add(uid)
                self._journal.erase(self._store, self._known.pop(uid))
            else:
                self._known[uid] = catalog.commit(found, self._restored(known, found))
                log.warning("Redis lost changes to an experiment; they are restored", experiment=known.name)
                repaired = True
        return repaired

    def _restored(self, known: Entry, found: Entry | None) -> Entry:
        """The known decisions, over the tally that goes with the counts that Redis has now."""
        if not found or tallies.is_retired(self._desk.database, found.tally.id):
            return replace(known, recount=None, finished_at=found and known.finished_at)
        return replace(found, ledger=self._with_orders(known, found), revision=known.revision)

    def _with_orders(self, known: Entry, found: Entry) -> Ledger:
        """An operator may have stopped or paused the older copy before we got here. That still holds."""
        ledger, now = known.ledger, self._desk.clock()
        if later := [epoch for epoch in found.ledger.epochs if epoch.number > ledger.epochs[-1].number]:
            # Sidecars have followed these, so they stay, and the restored plan comes after them.
            ledger = lifecycle.reroute(replace(ledger, epochs=(*ledger.epochs, *later)), now)
        latest = max((change.at for change in ledger.changes), default=0)
        for order in found.ledger.changes:
            if order.at <= latest:
                continue
            with suppress(RefusedError):
                if order.action == "stop":
                    counts, serve = self._desk.counts(replace(found, ledger=ledger)), found.ledger.serve
                    ledger = lifecycle.stop(
                        ledger, counts, serve=serve, now=now, by=order.by, reason=order.reason
                    )
                elif order.action == "pause":
                    ledger = lifecycle.pause(ledger, now=now, by=order.by, reason=order.reason)
                elif order.action == "resume":
                    ledger = lifecycle.resume(ledger, now=now, by=order.by, reason=order.reason)
                elif order.action == "disable":
                    for arm in found.ledger.disabled:
                        ledger = lifecycle.disable(ledger, arm, now=now, by=order.by, reason=order.reason)
                elif order.action == "edit":
                    ledger = lifecycle.edit(ledger, found.experiment, now=now, by=order.by)
        return ledger


def _continues(found: Entry, known: Entry) -> bool:
    if found.stamp == known.stamp:
        return True
    old, new = known.ledger, found.ledger
    return (
        found.revision > known.revision
        and new.epochs[: len(old.epochs)] == old.epochs
        and new.changes[: len(old.changes)] == old.changes
    )
