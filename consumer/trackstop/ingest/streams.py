"""Notes the times of a batch's events, by which the planner sees a stream that is silent or late."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cache, partial
from typing import NamedTuple

from trackstop.model.events import Conversion, Exposure
from trackstop.model.experiment import deciding_streams
from trackstop.model.units import Micros
from trackstop.store import activity, specs
from trackstop.store.batch import Batch
from trackstop.store.stored_experiment import StoredExperiment


class _Stream(NamedTuple):
    tally: int
    number: int
    width: Micros


class Streams:
    """For one state of the catalog. The caller appends to the lists itself, which is faster than a call."""

    def __init__(self, entries: Mapping[str, StoredExperiment]) -> None:
        self.exposures: dict[str, list[Micros]] = defaultdict(list)
        """By experiment."""
        self.conversions: dict[tuple[str | None, str | None, bool], list[Micros]] = defaultdict(list)
        """By experiment, event name, and whether they have a value."""
        self.horizon: Micros = 0
        """Waiting conversions have expired as if the watermark were here. Set it before each batch."""
        self.least_lateness = min((entry.experiment.lateness for entry in entries.values()), default=0)
        self._entries = entries
        self._streams: dict[object, list[_Stream]] = defaultdict(list)
        for entry in entries.values():
            for tally in entry.tallies:
                width, metrics = activity.width_of(entry, tally), entry.metrics_in(tally)
                self._streams[entry.name].append(_Stream(tally.id, activity.EXPOSURES, width))
                for metric in deciding_streams(metrics):
                    stream = _Stream(tally.id, metrics.index(metric) + 1, width)
                    for experiment in (None, entry.name):
                        for has_value in (True,) if metric.reducer.takes_values else (True, False):
                            self._streams[experiment, metric.source, has_value].append(stream)

    def late_exposure(self, event: Exposure, batch: Batch) -> None:
        entry = self._entries[event.experiment]
        if event.ts + entry.experiment.lateness < self.horizon:
            batch.late.exposure(entry.tally.id, event.user, event.ts)

    def late_conversion(self, event: Conversion, batch: Batch) -> None:
        batch.late.conversion(
            specs.event_number(self._name(event.experiment, event.metric)), event.user, event.ts
        )

    def move_to(self, batch: Batch) -> None:
        for name, times in self.exposures.items():
            self._add(self._streams[name], times, batch)
        for (experiment, metric, has_value), times in self.conversions.items():
            self._add(self._streams[experiment, self._name(experiment, metric), has_value], times, batch)
        self.exposures.clear()
        self.conversions.clear()

    def _name(self, experiment: str | None, metric: str | None) -> str:
        return metric or self._entries[experiment or ""].experiment.metric.source

    def _add(self, streams: list[_Stream], times: list[Micros], batch: Batch) -> None:
        by_bin = cache(partial(activity.by_bin, times))
        for stream in streams:
            batch.activity.add(stream.tally, stream.number, by_bin(stream.width))
