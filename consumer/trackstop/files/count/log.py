"""The rules of docs/counting.md in SQL, applied to a whole log of events."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from msgspec import Struct

from trackstop.files.count.grouping import add_up, epoch_sql, find_firsts, rank_rows, with_metric
from trackstop.files.count.shortcuts import (
    CONVERSION,
    EXPOSURE,
    IDENTIFY,
    OTHER_CONVERSION,
    OTHER_EXPOSURE,
    OrdinaryEvents,
    can_scan,
)
from trackstop.files.count.users import cell_finder
from trackstop.files.database import Database, Unreadable
from trackstop.files.read.logs import Log, Reading
from trackstop.files.read.options import ReadNotes
from trackstop.files.read.source import Chunk
from trackstop.model import events
from trackstop.model.counts import (
    FIRST_HOURLY_EPOCH,
    GAP_STEP,
    MAX_GAP_STEPS,
    Activity,
    Counts,
    JoinClues,
    activity_width,
)
from trackstop.model.events import Conversion, Event, Exposure, Identify, Rejected, link_rank
from trackstop.model.experiment import Experiment, Metric, deciding_streams
from trackstop.model.limits import BUSY_IDS
from trackstop.model.report import Conversions
from trackstop.model.sources import account_of, expand
from trackstop.model.units import Micros, to_iso

SMALLEST_SCAN = 100_000
"""Python reads fewer bytes than this before DuckDB has planned its query."""

_OTHERS = "skipped events of other experiments and metrics"
_EVENTS_AT_A_TIME = 200_000
_SHARED = {"user_id": "VARCHAR", "anonymous_id": "VARCHAR", "ts": "BIGINT"}
_PLACE = {"cell": "SMALLINT", "epoch": "INTEGER"}
_OUTCOME = {
    "name": "TINYINT",
    "value": "DOUBLE",
    "unusable": "BOOLEAN",
    "id": "VARCHAR",
    "currency": "VARCHAR",
}
_BATCH = {"kind": "TINYINT", **_SHARED, **_PLACE, **_OUTCOME}


class _Loaded(Struct, gc=False, omit_defaults=True):
    """An event that Python has read, on its way into DuckDB."""

    kind: int
    user_id: str
    anonymous_id: str | None
    ts: Micros
    cell: int | None = None
    epoch: int | None = None
    covariates: list[float | None] | None = None
    name: int | None = None
    """The index among `Experiment.sources`."""
    value: float | None = None
    unusable: bool | None = None
    id: str | None = None
    currency: str | None = None


def is_overridden(event: Event, users: frozenset[str], unit: str | None) -> bool:
    if unit is None:
        return event.user in users or event.anonymous_id in users
    if isinstance(event, Conversion):
        with suppress(Rejected):
            return account_of(event, unit) in users
    return isinstance(event, Exposure) and event.user in users


def concerns(experiment: Experiment, rejection: Rejected) -> bool:
    """Whether the rejected record may have been meant for the experiment."""
    if rejection.experiment is not None:
        return rejection.experiment == experiment.name
    return rejection.reason != "placeholder_id" or bool(experiment.metrics_of(rejection.metric))


class LogLoader:
    def __init__(self, experiment: Experiment, database: Database, notes: ReadNotes, now: Micros) -> None:
        self._experiment, self._database, self._notes, self._now = experiment, database, notes, now
        self._cell_of, self._ordinary = cell_finder(experiment), OrdinaryEvents(experiment, now)
        self._names = {name: index for index, name in enumerate(experiment.sources)}
        self._overridden = experiment.overridden
        self._covariate_names = experiment.covariates
        self.covariates = {f"x{index}": "DOUBLE" for index in range(len(experiment.covariates))}
        self.last_time = 0
        self.other_metric: str | None = None
        database.create("exposures", _SHARED | _PLACE | self.covariates)
        database.create("conversions", _SHARED | _OUTCOME)
        database.create("identifies", _SHARED)

    def load(self, log: Log) -> None:
        if log.chunks is None or log.layout or not can_scan(self._experiment):
            self._parse(log.events(self._now))
            return
        for chunk in log.chunks:
            if not self._scan(log, chunk):
                self._parse(log.read(chunk.lines(), self._now))

    def _scan(self, log: Log, chunk: Chunk) -> bool:
        """False, with nothing loaded, if Python must read the whole chunk."""
        database = self._database
        if sum(map(len, chunk.blocks)) < SMALLEST_SCAN or not chunk.is_plain:
            return False
        if (query := self._ordinary.query(chunk, database)) is None:
            return False
        try:
            (size,) = database.row(f"CREATE OR REPLACE TABLE batch AS {query}")
        except Unreadable:
            return False
        if size != chunk.size:
            return False
        last, skipped, first_skipped, experiment, metric = database.row(f"""
            SELECT max(ts) FILTER (kind IS NOT NULL), count_if(kind >= {OTHER_EXPOSURE}),
                min(rowid) FILTER (kind >= {OTHER_EXPOSURE}), min(other) FILTER (kind = {OTHER_EXPOSURE}),
                min(other) FILTER (kind = {OTHER_CONVERSION} AND name IS NULL) FROM batch""")
        self.last_time = max(self.last_time, last or 0)
        if skipped:
            self._skip(chunk.first_line + first_skipped, experiment, metric, skipped)
        declined = database.arrays("SELECT rowid AS n FROM batch WHERE kind IS NULL ORDER BY n")["n"]
        self._keep_batch()
        self._parse(log.read(chunk.lines_at(map(int, declined)), self._now))
        return True

    def _parse(self, events: Iterable[tuple[int, Reading]]) -> None:
        loaded = self._wanted(events)
        columns = [*_BATCH, *(f"covariates[{index + 1}]" for index in range(len(self.covariates)))]
        while batch := list(islice(loaded, _EVENTS_AT_A_TIME)):
            self._database.create("batch", _BATCH | self.covariates)
            self._database.insert("batch", batch, _BATCH | {"covariates": "DOUBLE[]"}, ", ".join(columns))
            self._keep_batch()

    def _keep_batch(self) -> None:
        for name in self.covariates:
            missing = f"SELECT count(*) FROM batch WHERE kind = {EXPOSURE} AND {name} IS NULL"
            self._notes.missing_covariates += self._database.row(missing)[0]
        filled = (f"coalesce({name}, 0) + 0.0" for name in self.covariates)
        shared, placed = ", ".join(_SHARED), ", ".join(["cell", epoch_sql("epoch", "ts"), *filled])
        outcome = ", ".join(_OUTCOME)
        self._database.run(f"""
            INSERT INTO exposures SELECT {shared}, {placed} FROM batch WHERE kind = {EXPOSURE};
            INSERT INTO conversions SELECT {shared}, {outcome} FROM batch WHERE kind = {CONVERSION};
            INSERT INTO identifies SELECT {shared} FROM batch WHERE kind = {IDENTIFY};
            DROP TABLE batch""")

    def _wanted(self, events: Iterable[tuple[int, Reading]]) -> Iterator[_Loaded]:
        for line, event in events:
            if event is None:
                self._notes.note("skipped records that are neither exposures nor conversions", line)
            elif isinstance(event, Rejected):
                self._reject(line, event)
            else:
                self.last_time = max(self.last_time, event.ts)
                if self._overridden and is_overridden(event, self._overridden, self._experiment.unit):
                    self._notes.note("skipped the users whom `overrides` keeps outside the experiment", line)
                elif isinstance(event, Identify):
                    yield from self._link(event)
                elif isinstance(event, Exposure):
                    yield from self._exposure(line, event)
                else:
                    yield from self._conversion(line, event)

    def _link(self, event: Event) -> list[_Loaded]:
        if self._experiment.unit or not event.anonymous_id:
            return []
        return [_Loaded(IDENTIFY, event.user, event.anonymous_id, event.ts)]

    def _exposure(self, line: int, event: Exposure) -> list[_Loaded]:
        if event.experiment != self._experiment.name:
            self._skip(line, event.experiment, None)
            return []
        try:
            cell = self._cell_of(event.arm, event.segment)
        except Rejected as rejection:
            self._reject(line, rejection)
            return []
        given = event.covariates or {}
        covariates = [given.get(name) for name in self._covariate_names] if self._covariate_names else None
        self._notes.placeholder_ids += event.had_placeholder
        other = None if self._experiment.unit else event.anonymous_id
        return [_Loaded(EXPOSURE, event.user, other, event.ts, cell, event.epoch, covariates)]

    def _conversion(self, line: int, event: Conversion) -> list[_Loaded]:
        sources = self._experiment.sources_of(event)
        if not sources:
            self._skip(line, None, None if self._experiment.metrics_of(event.metric) else event.metric)
            return []
        parts = expand(event, sources)
        taken = [part for part in parts if isinstance(part, Conversion)]
        has_problem = len(taken) < len(parts) or any(part.value_problem for part in taken)
        if has_problem and (refusal := self._experiment.refusal_of(event)):
            self._notes.reject(line, refusal)
        elif not parts and (unit := self._experiment.unit) and any(each.matches(event) for each in sources):
            self._notes.note(f"skipped conversions that lack the property {unit!r}", line)
        elif not parts:
            self._notes.note("skipped conversions that match no filter", line)
        if not taken:
            return self._link(event)
        self._notes.placeholder_ids += taken[0].had_placeholder
        return [
            _Loaded(
                CONVERSION,
                part.user,
                part.anonymous_id,
                part.ts,
                name=self._names[part.metric or ""],
                value=part.value + 0.0,
                unusable=part.value_problem is not None,
                id=part.id,
                currency=part.currency,
            )
            for part in taken
        ]

    def _skip(self, line: int, experiment: str | None, metric: str | None, count: int = 1) -> None:
        """Remembers the first other name in the alphabet, in case ours is misspelt."""
        notes = self._notes
        notes.note(_OTHERS, line, count=count)
        if experiment:
            notes.other_experiment = min(experiment, notes.other_experiment or experiment)
        if metric:
            self.other_metric = min(metric, self.other_metric or metric)

    def _reject(self, line: int, rejection: Rejected) -> None:
        if not concerns(self._experiment, rejection):
            self._skip(line, None, None)
            return
        self._notes.reject(line, rejection)
        if "not valid UTF-8" in str(rejection):
            self._notes.note("if the log was saved in a code page, name it with --encoding")


def with_activity(counts: Counts, experiment: Experiment, database: Database, until: Micros) -> Counts:
    """From the tables of `count_log`."""
    width, names = activity_width(experiment.metric, experiment.lateness), experiment.sources
    numbered = (
        f"SELECT epoch, min(ts), max(ts) + 1 FROM users WHERE epoch < {FIRST_HOURLY_EPOCH} GROUP BY epoch"
    )
    epochs = {epoch: (first, last) for epoch, first, last in database.run(numbered)}
    by_bin = f"SELECT greatest(ts, 0) // {width} AS bin, count(*) AS number FROM {{}} GROUP BY bin"
    database.run(f"CREATE TABLE exposure_bins AS {by_bin.format('exposures')}")
    for metric in deciding_streams(experiment.all_metrics):
        events = f"conversions WHERE name = {names.index(metric.source)}"
        if metric.reducer.takes_values:
            events += " AND value <> 0"
        rows = database.run(f"""SELECT bin, coalesce(exposure_bins.number, 0), coalesce(events.number, 0)
            FROM exposure_bins FULL JOIN ({by_bin.format(events)}) AS events USING (bin) ORDER BY bin""")
        bins, exposures, heard = np.array(rows, np.float64).reshape(-1, 3).T
        activity = Activity(
            width=width,
            bins=bins.astype(np.int64),
            exposures=exposures,
            events=heard,
            until=until,
            epochs=epochs,
        )
        counts = with_metric(counts, metric.label, activity=activity)
    return counts


_LINKS_FOLLOWED = 3
_SAMPLED_EVENTS = 2_000
_IDENTITY = "id, CASE WHEN id IS NULL THEN ts END, CASE WHEN id IS NULL THEN value END"
"""Conversions of one name and person that agree in these are one."""


def count_log(
    experiment: Experiment,
    logs: Iterable[Log],
    database: Database,
    notes: ReadNotes,
    *,
    now: Micros,
    as_of: Micros | None,
) -> Counts:
    """Users are mature as they would be at `as_of`, which by default is `now`. Later events still count."""
    loader = LogLoader(experiment, database, notes, now)
    for log in logs:
        loader.load(log)
    _find_people(database)
    repeats = find_firsts(database, experiment, "exposures_of_people", list(loader.covariates))
    _join_conversions(database, experiment, list(loader.covariates))

    moment = now if as_of is None else as_of
    mature_until = {metric.label: moment - experiment.wait_for(metric) for metric in experiment.all_metrics}
    counts = add_up(database, experiment, "users", experiment.all_metrics, mature_until)
    counts = with_activity(counts, experiment, database, moment)
    conversions = _account_for_conversions(database, experiment.metric)
    _explain_absences(experiment, counts, conversions, loader.other_metric, notes)
    _explain_maturity(
        database, experiment, counts, loader.last_time if as_of is None else None, mature_until, notes
    )
    for metric in experiment.all_metrics:
        counts = with_metric(counts, metric.label, currencies=_currencies(database, experiment, metric))
    return replace(
        counts,
        conversions=conversions,
        clues=_clues(database, experiment.metric),
        users_in_two_arms=repeats.in_two_arms,
        busy_ids=_busy_ids(database) if repeats.people else 0,
    )


def _find_people(database: Database) -> None:
    """Makes `exposures_of_people` and `conversions_of_people`, where each event has its `person`."""
    linked = "SELECT anonymous_id, user_id, ts FROM {} WHERE anonymous_id IS NOT NULL"
    database.run(
        "CREATE VIEW links AS "
        + " UNION ALL ".join(map(linked.format, ("exposures", "conversions", "identifies")))
    )
    of_people = "SELECT user_id AS person, * FROM {}"
    if database.run("FROM links LIMIT 1"):
        _find_owners(database)
        of_people = (
            "SELECT coalesce(owner, user_id) AS person, {0}.* FROM {0} LEFT JOIN people ON owned = user_id"
        )
    for table in ("exposures", "conversions"):
        database.run(f"CREATE VIEW {table}_of_people AS {of_people.format(table)}")


def _find_owners(database: Database) -> None:
    """Makes `people`: the `owner` of every id that events were sent under and that is `owned`.

    Links are rivals, and need their ranks, if they share an id and a time or if they go in a circle of two.
    """
    database.run("""
        CREATE TABLE first_links AS SELECT DISTINCT * FROM links SEMI JOIN (
            SELECT anonymous_id, min(ts) AS ts FROM links GROUP BY anonymous_id
        ) USING (anonymous_id, ts);
        CREATE TABLE rival_links AS
            FROM first_links SEMI JOIN (
                SELECT anonymous_id FROM first_links GROUP BY anonymous_id HAVING count(*) > 1
            ) USING (anonymous_id)
            UNION SELECT one.* FROM first_links AS one SEMI JOIN first_links AS other
            ON one.user_id = other.anonymous_id AND one.anonymous_id = other.user_id""")
    rivals = "SELECT DISTINCT user_id, 0 FROM rival_links"
    rank_rows(database, "link_ranks", rivals, lambda user, _: link_rank(user))
    database.run("""
        CREATE TABLE winners AS
            SELECT rival_links.*, rank FROM rival_links JOIN link_ranks ON ranked_user = user_id
            QUALIFY row_number() OVER (PARTITION BY anonymous_id ORDER BY rank, user_id) = 1;
        CREATE TABLE owners AS
            SELECT anonymous_id AS owned, user_id AS owner
            FROM first_links ANTI JOIN rival_links USING (anonymous_id)
            UNION ALL SELECT later.anonymous_id, later.user_id
            FROM winners AS later ANTI JOIN winners AS earlier
            ON later.user_id = earlier.anonymous_id AND later.anonymous_id = earlier.user_id
            AND (earlier.ts, earlier.rank) < (later.ts, later.rank);
        DROP TABLE first_links;
        CREATE TABLE people AS FROM owners
            WHERE owned IN (SELECT user_id FROM exposures UNION ALL SELECT user_id FROM conversions)""")
    for _ in range(_LINKS_FOLLOWED - 1):
        database.run("""
            CREATE OR REPLACE TABLE people AS
            SELECT people.owned, coalesce(owners.owner, people.owner) AS owner
            FROM people LEFT JOIN owners ON owners.owned = people.owner""")
    database.run("DROP TABLE owners")


def _busy_ids(database: Database) -> int:
    (count,) = database.row(f"""SELECT count(*) FROM (SELECT person FROM repeated_exposures
        WHERE user_id <> person GROUP BY person HAVING count(DISTINCT user_id) > {BUSY_IDS})""")
    return int(count)


def _join_conversions(database: Database, experiment: Experiment, covariates: list[str]) -> None:
    """Makes `users`, and `matched`: their conversions, with the `delay` since the first exposure.

    Of the copies of one conversion, one `stands`. In sums, it is the first that has a usable value.
    """
    placed = ", ".join(["cell", "ts", "epoch", *covariates])
    copies = f"PARTITION BY person, name, {_IDENTITY} ORDER BY"
    rest = "ts, value, currency NULLS FIRST"
    outcomes = {f"y{index}": metric for index, metric in enumerate(experiment.all_metrics)}
    sums = ", ".join(
        f"{metric.reducer.sql} FILTER ({_counts(experiment, metric)}) AS {y}"
        for y, metric in outcomes.items()
    )
    filled = ", ".join(f"coalesce({y}, 0)::DOUBLE AS {y}" for y in outcomes)
    database.run(f"""
        CREATE VIEW firsts AS SELECT person, {placed} FROM single_exposures
            UNION ALL SELECT person, {placed} FROM first_exposures;
        CREATE TABLE candidates AS SELECT conversion.*, conversion.ts - firsts.ts AS delay
            FROM conversions_of_people AS conversion LEFT JOIN firsts USING (person);
        CREATE TABLE matched AS SELECT person, name, delay, value, currency,
            row_number() OVER ({copies} {rest}) = 1 AS stands,
            {_stands_in_sums(database, copies, rest)} AS stands_in_sums
            FROM candidates WHERE delay IS NOT NULL;
        CREATE TABLE users AS SELECT {placed}, {filled}
            FROM firsts LEFT JOIN (SELECT person, {sums} FROM matched GROUP BY person) USING (person)""")


def _stands_in_sums(database: Database, copies: str, order: str) -> str:
    if not database.run("FROM conversions WHERE unusable LIMIT 1"):
        return f"row_number() OVER ({copies} {order}) = 1"  # The same window, so it is sorted once.
    return f"NOT unusable AND row_number() OVER ({copies} unusable, {order}) = 1"


def _stands(names: list[str], metric: Metric) -> str:
    stands = "stands_in_sums" if metric.reducer.takes_values else "stands"
    return f"name = {names.index(metric.source)} AND {stands}"


def _counts(experiment: Experiment, metric: Metric) -> str:
    """The condition under which a row of `matched` counts for the metric."""
    outcome = metric.outcome
    return f"{_stands(experiment.sources, metric)} AND delay BETWEEN {outcome.opens} AND {outcome.closes}"


def _account_for_conversions(database: Database, goal: Metric) -> Conversions:
    before, early, counted, after = database.row(f"""
        SELECT count(*) FILTER (delay < 0), count(*) FILTER (delay >= 0 AND delay < {goal.opens}),
            count(*) FILTER (delay BETWEEN {goal.opens} AND {goal.window}),
            count(*) FILTER (delay > {goal.window}) FROM matched WHERE {_stands([goal.source], goal)}""")
    usable = "NOT unusable" if goal.reducer.takes_values else "true"
    unmatched = (
        f"SELECT DISTINCT user_id, {_IDENTITY} FROM candidates WHERE delay IS NULL AND name = 0 AND {usable}"
    )
    (no_exposure,) = database.row(f"SELECT count(*) FROM ({unmatched})")
    return Conversions(
        counted=counted,
        before_exposure=before,
        before_window=early,
        after_window=after,
        no_exposure=no_exposure,
    )


def _currencies(database: Database, experiment: Experiment, metric: Metric) -> tuple[str, ...]:
    if not metric.reducer.takes_values:
        return ()
    summed = f"{_counts(experiment, metric)} AND value <> 0 AND currency IS NOT NULL"
    return tuple(
        sorted(name for (name,) in database.run(f"SELECT DISTINCT currency FROM matched WHERE {summed}"))
    )


def _clues(database: Database, goal: Metric) -> JoinClues:
    missed = f"{_stands([goal.source], goal)} AND delay NOT BETWEEN 0 AND {goal.window}"
    gaps = f"""SELECT floor(delay / {GAP_STEP})::BIGINT AS step, count(*) FROM matched
        WHERE {missed} AND step >= {-MAX_GAP_STEPS} AND step < {MAX_GAP_STEPS} GROUP BY step ORDER BY step"""
    clues = JoinClues(gaps=Counter(dict(database.run(gaps))), in_another_case=_in_another_case(database))

    def sample(rows: str) -> list[tuple[str, str | None, Micros]]:
        """Chosen by hash, so that the order of the log does not matter."""
        step = 1 + database.row(f"SELECT count(*) FROM {rows}")[0] // _SAMPLED_EVENTS
        chosen = f"SELECT user_id, anonymous_id, ts FROM {rows} AND hash(user_id, ts) % {step} = 0"
        return database.run(f"{chosen} ORDER BY hash(ts, user_id), anonymous_id LIMIT {2 * _SAMPLED_EVENTS}")

    for user, anonymous_id, ts in sample("exposures WHERE true"):
        clues.sample(events.Exposure(experiment="", user=user, arm="", ts=ts, anonymous_id=anonymous_id))
    for user, anonymous_id, ts in sample("conversions WHERE name = 0"):
        clues.sample(events.Conversion(user=user, ts=ts, anonymous_id=anonymous_id))
    return clues


def _in_another_case(database: Database) -> int:
    unmatched = "SELECT person, ts FROM candidates WHERE delay IS NULL AND name = 0"
    if not database.run(f"{unmatched} LIMIT 1"):
        return 0
    (count,) = database.row(f"""SELECT count(DISTINCT (person, ts)) FROM ({unmatched})
        SEMI JOIN (SELECT lower(person) AS exposed FROM firsts) ON exposed = lower(person)""")
    return int(count)


def _explain_absences(
    experiment: Experiment,
    counts: Counts,
    conversions: Conversions,
    other_metric: str | None,
    notes: ReadNotes,
) -> None:
    """A misspelt name would otherwise look like an experiment that nobody saw."""
    if not counts.users.any():
        seen = f"; there are some of {notes.other_experiment!r}" if notes.other_experiment else ""
        notes.doubt(f"there is no usable exposure of {experiment.name!r}{seen}")
        if notes.rejected.keys() & {"bad_field", "missing_field"}:
            notes.note("if the events have another format, name it with --preset or --mapping")
    elif conversions == Conversions() and not experiment.metric.events.is_plain:
        notes.doubt(f"there is no {experiment.metric.events.description}")
    elif conversions == Conversions() and other_metric:
        notes.doubt(
            f"there is no conversion of {experiment.metric.name!r}; there are some of {other_metric!r}"
        )


def _explain_maturity(
    database: Database,
    experiment: Experiment,
    counts: Counts,
    log_end: Micros | None,
    mature_until: dict[str, Micros],
    notes: ReadNotes,
) -> None:
    if young := int(counts.users.sum() - counts.mature_users.sum()):
        notes.note(f"the window and lateness of {_users(young)} have not passed, so they are not mature")
    if log_end is None:
        return
    is_cut_short = " OR ".join(
        f"(ts < {mature_until[metric.label]} AND ts > {log_end - metric.window})"
        for metric in experiment.all_metrics
    )
    if cut_short := database.row(f"SELECT count(*) FROM users WHERE {is_cut_short}")[0]:
        notes.note(
            f"the log ends at {to_iso(log_end)}, inside the window of {_users(cut_short)}; "
            "if it was exported then, pass that time as --as-of"
        )


def _users(count: int) -> str:
    return f"{count:,} {'user' if count == 1 else 'users'}"
