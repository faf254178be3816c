"""Recounts an experiment from the topics while it keeps running."""

from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from trackstop.events.decoding import Decoder
from trackstop.events.mapping import TopicMapping
from trackstop.ingest.recount import recount
from trackstop.kafka.clients import require_kafka
from trackstop.kafka.cluster import PartitionEnds, PartitionEndsReader
from trackstop.kafka.topics import first_record_time
from trackstop.model.counts import Counts
from trackstop.model.units import SECOND, Micros, to_iso
from trackstop.planner.history import Change
from trackstop.planner.standing import before_recount
from trackstop.service.consumer import event_topics
from trackstop.service.experiments import Experiments
from trackstop.store import faults, people, tallies
from trackstop.store.catalog import ConflictError, upgrade_unless_in_use
from trackstop.store.stored_experiment import PendingDeletion, StoredExperiment, Tally
from trackstop_allocator.common.settings import KafkaSettings
from trackstop_allocator.errors import InvalidInputError, RefusedError, TrackstopError

_NEARLY_ALL = 0.99
"""A better mapping may join a few ids, and so find fewer users."""


def rebuild(
    experiments: Experiments,
    name: str,
    settings: KafkaSettings,
    mapping: TopicMapping,
    *,
    by: str,
    partial: bool = False,
    since: Micros | None = None,
    progress: Callable[[int], None],
) -> Micros:
    """The old counts stand until the new ones are whole.

    Events dated before `since` are left out, also by later rebuilds. Returns that time, or 0 for none.
    Raises RefusedError if some of the experiment's events seem to be gone, unless `partial`.
    """
    entry = experiments.catalog.entry(name)
    if entry.finished_at is not None:
        raise RefusedError(
            f"{name!r} is finished, so its report is final; apply it under a new name and rebuild that"
        )
    uid, counts_from = entry.uid, _counts_from(experiments, entry, since)
    require_kafka(settings)
    ends_reader = PartitionEndsReader(settings, event_topics(settings, mapping), experiments.clock)
    ends = ends_reader.read()
    if not partial:
        _require_whole_history(name, max(entry.history.started_at, counts_from), settings, ends_reader, ends)

    upgrade_unless_in_use(
        experiments.database, "the running consumers cannot count into this release's rebuild"
    )
    faults.check_all_keys(experiments.database, experiments.catalog)
    entry = experiments.catalog.entry(name)
    # Lost keys can inflate the old counts, and the right ones would then be refused.
    before = None if partial or entry.tally.faults else experiments.counts(entry)
    now = experiments.clock()
    latest = max(tally.since for other in experiments.catalog.entries().values() for tally in other.tallies)
    tally = Tally.new(
        entry.experiment, now, generation=max(latest + 1, now // SECOND), counts_from=counts_from
    )
    tallies.keep_rebuilding(experiments.database, tally.id)
    leaves_out_more = since is not None and since > entry.tally.counts_from

    def require_same_run(old: StoredExperiment) -> None:
        if old.uid != uid:
            raise RefusedError(f"{name!r} began a new run during this rebuild")

    def begin(old: StoredExperiment) -> tuple[StoredExperiment, Tally | None]:
        require_same_run(old)
        return replace(old, recount=tally), old.recount

    entry = _swap(experiments, name, begin)

    def finish(old: StoredExperiment) -> tuple[StoredExperiment, Tally | None]:
        require_same_run(old)
        if old.recount is None or old.recount.id != tally.id:
            raise RefusedError(f"this rebuild of {name!r} fell silent for too long, or another took over")
        changes = (*old.history.changes, Change(at=experiments.clock(), by=by, action="rebuild"))
        history = replace(before_recount(old.history, experiments.counts(old)), changes=changes)
        return replace(old, tally=old.recount, recount=None, history=history), old.tally

    def give_up(old: StoredExperiment) -> tuple[StoredExperiment, Tally | None]:
        is_ours = old.recount is not None and old.recount.id == tally.id
        return replace(old, recount=None) if is_ours else old, tally

    try:
        recount(
            replace(entry, tally=tally, recount=None),
            settings=settings,
            partitions=ends.names,
            decoder=Decoder(mapping, settings),
            database=experiments.database,
            clock=experiments.clock,
            progress=progress,
        )
        if before:
            after = experiments.counts(replace(entry, tally=tally))
            erased = people.erased_users(experiments.database, entry.tally.id)
            _require_as_much(name, before, after, counts_from, erased, leaves_out_more=leaves_out_more)
    except BaseException:
        with suppress(TrackstopError):
            _swap(experiments, name, give_up)
        raise
    _swap(experiments, name, finish)
    return counts_from


def _counts_from(experiments: Experiments, entry: StoredExperiment, since: Micros | None) -> Micros:
    if since is not None:
        if since > experiments.clock():
            raise InvalidInputError(f"--since {to_iso(since)} lies in the future")
        # What came before a restart is an earlier run's, and 0 means that nobody chose a time.
        return max(since, entry.history.started_at if entry.history.run > 1 else 1)
    # Releases up to 0.2 stored none.
    had_predecessor = experiments.catalog.had_predecessor(entry.name)
    return entry.tally.counts_from or (entry.history.started_at if had_predecessor else 0)


def _swap(
    experiments: Experiments,
    name: str,
    change: Callable[[StoredExperiment], tuple[StoredExperiment, Tally | None]],
) -> StoredExperiment:
    """Commit a change of tallies. `change` also names the tally that is left over, to be freed."""
    while True:
        old = experiments.catalog.entry(name)
        new, spare = change(old)
        deletion = PendingDeletion(at=experiments.clock(), tallies=(spare.id,)) if spare else None
        with suppress(ConflictError):
            return experiments.catalog.commit(old, new, deletion=deletion)


def _require_whole_history(
    name: str, start: Micros, settings: KafkaSettings, ends_reader: PartitionEndsReader, ends: PartitionEnds
) -> None:
    for partition, beginning in ends_reader.beginnings(ends.names.keys()).items():
        oldest = beginning and (first_record_time(settings, *partition) or ends.at)
        if oldest > start:
            raise RefusedError(
                f"Kafka holds {partition.topic} partition {partition.number} only from {to_iso(oldest)}, "
                f"after {name!r} began, so a rebuild would lose users; "
                "pass --partial to count what is left"
            )


def _require_as_much(
    name: str, before: Counts, after: Counts, counts_from: Micros, erased: int, *, leaves_out_more: bool
) -> None:
    """A topic that was made anew, or a forgotten mapping, shows only in the result. `erased` users may go."""
    old, new = int(before.users.sum()), int(after.users.sum())
    if new < (min(old - erased, 1) if leaves_out_more else _NEARLY_ALL * (old - erased)) or (
        before.total.any() and before.goal.everyone.nonzero.sum() > erased and not after.total.any()
    ):
        found = f"{new:,} users" + ("" if after.total.any() else " and no conversions")
        found += f" since {to_iso(counts_from)}" if counts_from else ""
        flags = "--since, --mapping" if counts_from else "--mapping"
        raise RefusedError(
            f"the topics hold {found} for {name!r}, which has {old:,} users now, so its counts stay; "
            f"check {flags} and the topics, or pass --partial to take the new counts anyway"
        )
