"""The rules of docs/counting.md in SQL, applied to a whole log of events."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from trackstop.files.activity import with_activity
from trackstop.files.assembly import with_metric
from trackstop.files.database import Database
from trackstop.files.first_exposures import find_firsts, rank_rows
from trackstop.files.grouping import add_up
from trackstop.files.log_loader import LogLoader
from trackstop.files.logs import Log
from trackstop.files.notes import ReadNotes
from trackstop.model import events
from trackstop.model.counts import Counts
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.join_clues import GAP_STEP, MAX_GAP_STEPS, JoinClues
from trackstop.model.limits import BUSY_IDS
from trackstop.model.report import Conversions
from trackstop.model.ties import link_rank
from trackstop.model.units import Micros, to_iso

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
    before, counted, after = database.row(f"""
        SELECT count(*) FILTER (delay < 0), count(*) FILTER (delay BETWEEN 0 AND {goal.window}),
            count(*) FILTER (delay > {goal.window}) FROM matched WHERE {_stands([goal.source], goal)}""")
    usable = "NOT unusable" if goal.reducer.takes_values else "true"
    unmatched = (
        f"SELECT DISTINCT user_id, {_IDENTITY} FROM candidates WHERE delay IS NULL AND name = 0 AND {usable}"
    )
    (no_exposure,) = database.row(f"SELECT count(*) FROM ({unmatched})")
    return Conversions(counted=counted, before_exposure=before, after_window=after, no_exposure=no_exposure)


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
