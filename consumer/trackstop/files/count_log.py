"""The counting rules, applied to a whole log of events."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from trackstop.files.logs import Log
from trackstop.files.notes import ReadNotes
from trackstop.files.spill import Record, group_by_user
from trackstop.files.tally import Tally, epoch_of
from trackstop.model.counts import Counts
from trackstop.model.events import Conversion, Exposure, Rejected
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.units import Micros, to_iso

# Records are plain tuples, which spill fastest. Each sorts with the one that stands first.
_EXPOSURE = 0  # (user, _EXPOSURE, ts, epoch, cell)
_CONVERSION = 1  # (user, _CONVERSION, ts, value, id)
_LINK = 2  # (anonymous id, _LINK, ts, user, whether the event was an exposure)

_OTHERS = "skipped events of other experiments and metrics"


def count_log(
    experiment: Experiment, log: Log, notes: ReadNotes, *, now: Micros, as_of: Micros | None
) -> Counts:
    """Users are mature as they would be at `as_of`, which by default is `now`. Later events still count."""
    tally = Tally(experiment)
    reading = _Reading(experiment, tally, notes)
    groups = group_by_user(reading.records(log, now))
    groups = chain(
        list(islice(groups, 1)), groups
    )  # Only once all is read is it known whether ids are linked.
    if reading.has_links:
        groups = group_by_user(_under_their_owners(groups))

    metric = experiment.metric
    mature_until = (now if as_of is None else as_of) - metric.window - experiment.lateness
    young = cut_short = 0
    for records in groups:
        exposures = records if len(records) == 1 else [record for record in records if record[1] == _EXPOSURE]
        if not exposures or exposures[0][1] != _EXPOSURE:
            continue
        _, _, ts, epoch, cell = min(exposures)
        if len(exposures) > 1:
            tally.note_arms([exposure[4] for exposure in exposures])
        mature = ts < mature_until
        tally.add_user(
            ts, epoch, cell, _outcome(metric, ts, records) if len(records) > len(exposures) else 0, mature
        )
        young += not mature
        cut_short += mature and ts + metric.window > reading.last_time

    reading.explain_absences()
    if young:
        notes.note(f"the window and lateness of {_users(young)} have not passed, so they are not mature")
    if cut_short and as_of is None:
        notes.note(
            f"the log ends at {to_iso(reading.last_time)}, inside the window of {_users(cut_short)}; "
            "if it was exported then, pass that time as --as-of"
        )
    return tally.counts(notes.rejected, mature_until)


class _Reading:
    def __init__(self, experiment: Experiment, tally: Tally, notes: ReadNotes) -> None:
        self._experiment, self._tally, self._notes = experiment, tally, notes
        self.has_links = False
        self.last_time = 0
        self._exposed = self._converted = False
        self._other_experiment: str | None = None
        self._other_metric: str | None = None

    def records(self, log: Log, now: Micros) -> Iterator[Record]:
        name, metric, cell_of = self._experiment.name, self._experiment.metric.name, self._tally.cell_of
        notes = self._notes
        for line, event in log.events(now):
            if event is None:
                notes.note("skipped records that are neither exposures nor conversions", line)
                continue
            if isinstance(event, Rejected):
                self._reject(line, event)
                continue
            if event.ts > self.last_time:
                self.last_time = event.ts
            if isinstance(event, Exposure) and event.experiment == name:
                try:
                    cell = cell_of(event.arm, event.segment)
                except Rejected as rejection:
                    self._reject(line, rejection)
                    continue
                self._exposed = True
                yield event.user, _EXPOSURE, event.ts, epoch_of(event.epoch, event.ts), cell
            elif (
                isinstance(event, Conversion)
                and event.experiment in (None, name)
                and event.metric in (None, metric)
            ):
                self._converted = True
                yield event.user, _CONVERSION, event.ts, event.value, event.id
            else:
                if isinstance(event, Exposure):
                    self._other_experiment = event.experiment
                else:
                    self._other_metric = event.metric or self._other_metric
                notes.note(_OTHERS, line)
                continue
            if event.anonymous_id is not None:
                self.has_links = True
                yield event.anonymous_id, _LINK, event.ts, event.user, isinstance(event, Exposure)

    def explain_absences(self) -> None:
        """A misspelt name would otherwise look like an experiment that nobody saw."""
        experiment = self._experiment
        if not self._exposed:
            seen = f"; there are some of {self._other_experiment!r}" if self._other_experiment else ""
            self._notes.doubt(f"there is no usable exposure of {experiment.name!r}{seen}")
        elif not self._converted and self._other_metric not in (None, experiment.metric.name):
            self._notes.doubt(
                f"there is no conversion of {experiment.metric.name!r}; "
                f"there are some of {self._other_metric!r}"
            )

    def _reject(self, line: int, rejection: Rejected) -> None:
        if rejection.experiment not in (None, self._experiment.name):
            self._notes.note(_OTHERS, line)
            return
        self._notes.reject(line, rejection)
        if "not valid UTF-8" in str(rejection):
            self._notes.note("if the log was saved in a code page, name it with --encoding")


def _under_their_owners(groups: Iterable[list[Record]]) -> Iterator[Record]:
    """An anonymous id that is linked to a user at or after its first exposure is no user itself.

    Its conversions go to each user so linked, and so does that exposure, unless it was a user's already.
    """
    for records in groups:
        links = [record for record in records if record[1] == _LINK]
        if not links:
            yield from records
            continue
        exposures = [record for record in records if record[1] == _EXPOSURE]
        conversions = [record for record in records if record[1] == _CONVERSION]
        first = min(
            (record[2] for record in exposures + [link for link in links if link[4]]), default=math.inf
        )
        owners = sorted({link[3] for link in links if link[2] >= first})
        if not owners:
            yield from exposures + conversions
        handed = [record for record in sorted(exposures)[:1] if record[2] == first] + conversions
        yield from ((owner, *record[1:]) for owner in owners for record in handed)


def _users(count: int) -> str:
    return f"{count:,} {'user' if count == 1 else 'users'}"


def _outcome(metric: Metric, exposed_at: Micros, records: list[Record]) -> float:
    distinct: dict[object, tuple[Micros, float]] = {}
    for _, kind, ts, value, identity in records:
        if kind == _CONVERSION:
            key = (ts, value) if identity is None else identity
            distinct[key] = min((ts, value), distinct.get(key, (ts, value)))
    values = [value for ts, value in distinct.values() if exposed_at <= ts <= exposed_at + metric.window]
    return math.fsum(values) if metric.family == "gaussian" else len(values)
