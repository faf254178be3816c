"""Turns events into the operations that fold.lua merges. This is the hot path of ingest."""

import math
import struct
from bisect import bisect_right
from collections.abc import Iterable
from typing import NamedTuple

from xxhash import xxh3_64_intdigest, xxh32_digest

from trackstop.events.placement import place
from trackstop.model.counts import hourly_epoch
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import SECOND, Micros
from trackstop.store import layout
from trackstop.store.batch import Batch
from trackstop.store.layout import BUCKETS
from trackstop.store.maturity import backfill_due, due_step
from trackstop.store.stored_experiment import StoredExperiment, Tally
from trackstop_allocator.common.keys import ASSIGNMENT_BUCKETS, hash_user

# An operation is the outcome to report if it is new, the user, and a record. An exposure's record is followed
# by the cell and the row that it adds to; any other has its length before it.
_COUNTED, _LATE, _SILENT = 1, 2, 4
_EXPOSURE = struct.Struct(">BQ" + layout.HEADER + layout.MEMBER + "H4sIIq")
_RECORD = struct.Struct(">BQI")
_VISITOR = struct.Struct(_RECORD.format + layout.HEADER + layout.MEMBER + "B" + layout.LINK)
_CONVERSION = struct.Struct(_RECORD.format + layout.HEADER + layout.CONVERSION)
_LINK = struct.Struct(_RECORD.format + layout.HEADER + "B" + layout.LINK)
_VISITOR_BYTES, _CONVERSION_BYTES, _LINK_BYTES = (
    form.size - _RECORD.size for form in (_VISITOR, _CONVERSION, _LINK)
)
_UNNAMED = struct.Struct(">qd")

_GRACE = 5 * SECOND
"""What waits for an exposure is kept this much longer, to cover the time between encoding and folding."""
_MAX_CACHED_PLACES = 100_000


class _Place(NamedTuple):
    """All that an exposure needs, for one experiment, arm and segment."""

    entry: StoredExperiment
    cell: int
    tallies: tuple[tuple[bytes, Micros, Micros], ...]
    """Name, slice width, start."""
    lateness: Micros
    wait: Micros
    step: Micros


class _Metric(NamedTuple):
    scopes: tuple[bytes, ...]
    generation: int
    seed: int
    lateness: Micros


class Encoder:
    """Encodes for one state of the catalog. Set `now` and `watermark` before each batch."""

    def __init__(self, entries: Iterable[StoredExperiment], *, private: bool = False) -> None:
        """With `private`, for a rebuild of one entry, no other tally sees the conversions."""
        self.now: Micros = 0
        self.watermark: Micros = 0
        self.entries = {entry.name: entry for entry in entries if entry.finished_at is None}
        self._places: dict[tuple[str, str, str | None], _Place] = {}
        self._metrics: dict[tuple[str | None, str | None], _Metric] = {}
        for name, entry in self.entries.items():
            metric, lateness = entry.experiment.metric.name, entry.experiment.lateness
            scope = _scope(metric)
            tallies = tuple(layout.tally_name(tally.id) for tally in entry.tallies)
            own = _Metric(tallies, 0, int.from_bytes(scope), lateness)
            self._metrics[name, None] = self._metrics[name, metric] = own
            others = self._metrics.get((None, metric), own)
            generation = max(others.generation, *(tally.generation for tally in entry.tallies))
            shared = _Metric((scope,), generation, own.seed, max(lateness, others.lateness))
            self._metrics[None, metric] = own if private else shared

    def specs(self) -> dict[bytes, bytes]:
        """What every shard must know before it folds this encoder's operations."""
        return {
            layout.tally_name(tally.id): _spec(entry, tally)
            for entry in self.entries.values()
            for tally in entry.tallies
        }

    def exposure(self, event: Exposure, batch: Batch) -> bool:
        """False if no running experiment wants it. Raises Rejected."""
        found = self._places.get((event.experiment, event.arm, event.segment)) or self._place(event)
        if found is None:
            return False
        entry, cell, tallies, lateness, wait, step = found
        ts, epoch, watermark = event.ts, event.epoch, self.watermark
        user = hash_user(event.user)
        outcome = _LATE if ts + lateness < watermark else _COUNTED
        queues = batch.exposures
        if epoch is None:
            epoch = _epoch_in_force(entry, ts)
            if not entry.history.experiment.external:
                queues = batch.lookups
        for tally, width, started_at in tallies:
            due = ((ts + wait) // step + 1) * step // SECOND
            # A backfill waits from its arrival, since its conversions may still be on their way.
            if (ts < watermark or ts < started_at) and self.now + lateness >= due * SECOND:
                due = backfill_due(self.now + lateness, step)
            numbers, operations = queues[user % batch.shards][tally]
            numbers.append(user % BUCKETS)
            if queues is batch.lookups:
                numbers += (entry.uid, user % ASSIGNMENT_BUCKETS)
            operations.append(
                _EXPOSURE.pack(
                    outcome, user, 0, 1, 0, ts, cell, tally, due, epoch, cell, tally, due, epoch, ts // width
                )
            )
            outcome = _SILENT
            if event.anonymous_id:
                visitor = hash_user(event.anonymous_id)
                header = (_SILENT, visitor, _VISITOR_BYTES, layout.LINKED, 1)
                member = (layout.MERGED_AND_SHARED, ts, cell, tally, due, epoch)
                batch.add(visitor, _VISITOR.pack(*header, *member, 1, user, tally, 0, ts, ts, due))
        return True

    def conversion(self, event: Conversion, batch: Batch) -> bool:
        """False if no running experiment wants it."""
        metric = self._metrics.get((event.experiment, event.metric))
        if metric is None:
            return False
        scopes, generation, seed, lateness = metric
        ts, value = event.ts, event.value + 0.0  # -0.0 and 0.0 are one value.
        user = hash_user(event.user)
        name = xxh3_64_intdigest(_UNNAMED.pack(ts, value) if event.id is None else event.id.encode(), seed)
        keep = (max(ts, self.now) + lateness + _GRACE) // SECOND
        outcome = _LATE if ts + lateness < self.watermark else _COUNTED
        for scope in scopes:
            operation = _CONVERSION.pack(
                outcome, user, _CONVERSION_BYTES, 0, 0, name, scope, generation, ts, value, keep
            )
            batch.add(user, operation)
            outcome = _SILENT
            if event.anonymous_id:
                visitor = hash_user(event.anonymous_id)
                header = (_SILENT, visitor, _LINK_BYTES, layout.LINKED, 0)
                batch.add(visitor, _LINK.pack(*header, 1, user, scope, generation, ts, 0, keep))
        return True

    def _place(self, event: Exposure) -> _Place | None:
        entry = self.entries.get(event.experiment)
        if entry is None:
            return None
        experiment = entry.experiment
        arm, segment = place(experiment, event.arm, event.segment)
        if len(self._places) >= _MAX_CACHED_PLACES:
            self._places.clear()
        found = self._places[event.experiment, event.arm, event.segment] = _Place(
            entry,
            cell=arm * len(experiment.segment_names) + segment,
            tallies=tuple((layout.tally_name(t.id), t.slice_width, t.started_at) for t in entry.tallies),
            lateness=experiment.lateness,
            wait=experiment.wait,
            step=due_step(experiment),
        )
        return found


def hand_over(user_field: bytes, record: bytes, batch: Batch) -> None:
    """Pass on what fold.lua took from an anonymous id."""
    user = int.from_bytes(user_field)
    batch.add(user, _RECORD.pack(_SILENT, user, len(record)) + record)


def _epoch_in_force(entry: StoredExperiment, ts: Micros) -> int:
    history = entry.history
    if history.experiment.external:
        return hourly_epoch(max(ts, 0))
    if ts >= history.epochs[-1].started_at:
        return history.epochs[-1].number
    return history.epochs[
        max(0, bisect_right(history.epochs, ts, key=lambda epoch: epoch.started_at) - 1)
    ].number


def _scope(metric: str) -> bytes:
    return xxh32_digest(metric.encode())


def _spec(entry: StoredExperiment, tally: Tally) -> bytes:
    metric, segments = entry.experiment.metric, len(entry.experiment.segment_names)
    cap = math.inf if metric.cap is None else metric.cap
    family = layout.FAMILIES.index(metric.family)
    return layout.SPEC.pack(
        family, metric.window, tally.slice_width, cap, segments, _scope(metric.name), tally.generation
    )
