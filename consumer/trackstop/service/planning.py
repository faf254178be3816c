"""Runs the planner's step on every experiment that has changed, while this consumer holds the lease."""

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import NamedTuple

import structlog
from msgspec.structs import replace

from trackstop.model.units import MINUTE, SECOND, Micros
from trackstop.planner import lifecycle
from trackstop.planner.step import step
from trackstop.planner.verdicts import is_news
from trackstop.service.experiments import Experiments
from trackstop.service.health import Health
from trackstop.service.recovering_catalog import RecoveringCatalog
from trackstop.store import counts, faults, partitions, tallies
from trackstop.store.catalog import ConflictError, Lease
from trackstop.store.database import Database, read_ahead
from trackstop.store.stored_experiment import PendingDeletion, StoredExperiment
from trackstop_allocator.common.logs import Throttle
from trackstop_allocator.errors import UnavailableError

HOLD_SECONDS = 15.0
"""A failover can take back the last writes. By default, a primary that is cut off accepts them this long."""

ReadEnds = Callable[[float], Mapping[str, int] | None]
"""The partitions' ends by name, if the brokers were asked after the given monotonic time."""


@dataclass
class _Wait:
    began: float
    ends: Mapping[str, int] | None = None
    read_to_ends_at: float | None = None


class Finishing:
    """An experiment finishes after three things have happened in turn. For one thread.

    The watermark passes its last user's window. The consumers count all that Kafka had then, which a wrong
    clock cannot feign. Redis keeps those counts for HOLD_SECONDS.
    """

    def __init__(
        self, database: Database, ends: ReadEnds, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._database = database
        self._ends = ends
        self._monotonic = monotonic
        self._waits: dict[int, _Wait] = {}

    def start_again(self) -> None:
        """Call it after a time in which Redis went unwatched."""
        self._waits = {}

    def due(self, entries: Iterable[StoredExperiment], watermark: Micros) -> set[int]:
        """The uids of those that may finish now."""
        now = self._monotonic()
        self._waits = {
            entry.uid: self._waits.get(entry.uid) or _Wait(began=now)
            for entry in entries
            if _is_over(entry, watermark)
        }
        stored = partitions.stored(self._database) if self._waits else {}
        offsets = {name: progress.offset for name, progress in stored.items()}
        return {uid for uid, wait in self._waits.items() if self._has_held(wait, offsets, now)}

    def _has_held(self, wait: _Wait, offsets: Mapping[str, int], now: float) -> bool:
        if (latest := self._ends(wait.began)) is None:
            return False
        ends = wait.ends = wait.ends or latest
        # An unclean election can move an end back.
        if any(offset < min(ends.get(name, 0), latest.get(name, 0)) for name, offset in offsets.items()):
            wait.read_to_ends_at = None
            return False
        if wait.read_to_ends_at is None:
            wait.read_to_ends_at = now
        return now - wait.read_to_ends_at >= HOLD_SECONDS


def _is_over(entry: StoredExperiment, watermark: Micros) -> bool:
    end = lifecycle.finished_at(entry.history)
    return entry.finished_at is None and entry.recount is None and end is not None and watermark > end


log = structlog.get_logger()

ROUND_SECONDS = 1.0
_LOOK_AGAIN: Micros = 10 * MINUTE
"""Even with no new counts, since a report also speaks of time."""
_LOOKS_PER_CYCLE = 48


@dataclass(frozen=True)
class _Seen:
    """The state that an experiment was last planned in."""

    inputs: tuple[object, ...]
    next_due: Micros | None
    look_at: Micros


class _Due(NamedTuple):
    entry: StoredExperiment
    stamp: object
    """Of its counts, from before they are read."""
    losses: tuple[str, ...]
    finishing: bool


class Planning:
    """Plans the experiments that have changed, a round at a time. For one thread."""

    def __init__(
        self, experiments: Experiments, catalog: RecoveringCatalog, health: Health, finishing: Finishing
    ) -> None:
        self._experiments = experiments
        self._catalog = catalog
        self._health = health
        self._finishing = finishing
        self._seen: dict[int, _Seen] = {}
        self._shared_group: str | None = None
        self._throttle = Throttle()
        self.lease = Lease(experiments.database)
        self.leading = False

    def round(self, stopping: Callable[[], bool] = bool) -> int:
        """Returns how many experiments it planned. Raises UnavailableError."""
        try:
            return self._round(stopping)
        except UnavailableError:
            self._finishing.start_again()
            raise

    def _round(self, stopping: Callable[[], bool]) -> int:
        self._catalog.entries()  # A consumer that still waits for the journal must not take the lease.
        if not self._hold_lease():
            return 0
        database, began, renewed = self._experiments.database, self._experiments.clock(), time.monotonic()
        planned, failed, due = 0, [], self._find_due(began)
        with closing(
            read_ahead(database, (counts.commands(database, each.entry) for each in due))
        ) as answers:
            for each, replies in zip(due, answers, strict=True):
                if time.monotonic() - renewed > ROUND_SECONDS:
                    if stopping() or not self._hold_lease():
                        return planned
                    renewed = time.monotonic()
                try:
                    self._plan(each, counts.from_replies(database, replies, each.entry, each.losses))
                    planned += 1
                except ConflictError:
                    continue  # The next round starts from the other party's change.
                except UnavailableError:
                    raise
                except Exception:  # One experiment's trouble must not stop the others' plans.
                    failed.append(each.entry.name)
                    if self._throttle.admit(each.entry.name):
                        log.exception("planning failed", experiment=each.entry.name)
        self._experiments.report_store.confirm(began, failed, self.lease)
        return planned

    def _find_due(self, now: Micros) -> list[_Due]:
        """It also gives up the rebuilds that have fallen silent."""
        database, entries = self._experiments.database, self._catalog.entries()
        changes, losses = tallies.changes(database), partitions.losses(database)
        if (sharing := faults.shared_group(database)) != self._shared_group:
            self._shared_group, self._seen = sharing, {}
        seen, self._seen, due = self._seen, {}, []
        finishing = self._finishing.due(entries.values(), min(changes.watermarks))
        for entry in entries.values():
            if entry.recount and not tallies.is_rebuilding(database, entry.recount.id):
                with suppress(ConflictError):
                    deletion = PendingDeletion(at=now, tallies=(entry.recount.id,))
                    self._experiments.catalog.commit(entry, replace(entry, recount=None), deletion=deletion)
                continue
            stamp, lost = changes.stamp(entry.tally.id), partitions.losses_of(entry, losses)
            last, finishes = seen.get(entry.uid), entry.uid in finishing
            if (
                last
                and last.inputs == (entry.stamp, stamp, lost)
                and not (finishes or _is_due(last, changes, now))
            ):
                self._seen[entry.uid] = last
            else:
                due.append(_Due(entry, stamp, lost, finishes))
        return due

    def _hold_lease(self) -> bool:
        was_leading, self.leading = self.leading, False
        self.leading = self.lease.hold()
        if self.leading != was_leading:
            log.info("planning here" if self.leading else "another consumer plans")
            self._seen = {}
            self._finishing.start_again()
        return self.leading

    def _plan(self, due: _Due, reading: counts.TallyCounts) -> None:
        entry, stamp, losses, finishing = due
        experiments, now = self._experiments, self._experiments.clock()
        began = time.perf_counter()
        stepped = step(entry.history, reading.counts, now)
        report = stepped.report
        self._health.solver_seconds += time.perf_counter() - began
        self._health.solver_steps += 1

        if (
            not reading.counts.faults
            and is_news(report, entry.history)
            and faults.has_lost_keys(experiments.database, entry, between_steps=self._hold_lease)
        ):
            return  # The next round reads the fault with the counts.

        if finishing or stepped.history is not entry.history:
            for change in stepped.history.changes[len(entry.history.changes) :]:
                log.info(
                    "experiment changed", experiment=entry.name, action=change.action, reason=change.reason
                )
            new = replace(entry, history=stepped.history, finished_at=now if finishing else entry.finished_at)
            deletion = PendingDeletion.of(entry, now, keep_counts=True) if finishing else None
            entry = experiments.catalog.commit(entry, new, lease=self.lease.token, deletion=deletion)
            self._catalog.remember(entry)
        if experiments.report_store.post(entry, report, now, self.lease):
            inputs = (entry.stamp, stamp, losses)
            self._seen[entry.uid] = _Seen(inputs, reading.next_due, _next_look(entry, now))
        if reading.loose_rows:
            tallies.compact(experiments.database, entry)


def _is_due(last: _Seen, changes: tallies.Changes, now: Micros) -> bool:
    maturing = last.next_due is not None and last.next_due <= max(changes.watermarks)
    return maturing or now >= last.look_at


def _next_look(entry: StoredExperiment, now: Micros) -> Micros:
    experiment, moments = entry.experiment, [now + _LOOK_AGAIN]
    if entry.history.state != "stopped":
        if experiment.deadline is not None:
            moments.append(experiment.deadline)
        if experiment.cycle:
            moments.append(now + max(SECOND, experiment.cycle // _LOOKS_PER_CYCLE))
    return min(moments)
