"""Picks each person's first exposure, for logs and tables alike."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from trackstop.files.database import Database, translated_errors
from trackstop.model.experiment import Experiment
from trackstop.model.ties import exposure_rank

_FETCHED_ROWS = 50_000
_MOST_BITS = 1 << 27
_MOST_SORTED = 12_000_000


class Repeats(NamedTuple):
    people: int
    """Those with several exposures."""
    in_two_arms: int


def find_firsts(
    database: Database, experiment: Experiment, exposures: str, covariates: Sequence[str]
) -> Repeats:
    """Makes `single_exposures`, `repeated_exposures`, and the `first_exposures` among the latter.

    `exposures` has person, user_id, cell, ts, epoch and `covariates`. A row with no person is single.
    """
    arm = f"cell // {len(experiment.segment_names)}"
    if _are_distinct_numbers(database, exposures) or not _find_repeated_hashes(database, exposures):
        database.run(f"""
            CREATE VIEW single_exposures AS FROM {exposures};
            CREATE VIEW repeated_exposures AS FROM {exposures} LIMIT 0;
            CREATE VIEW first_exposures AS FROM {exposures} LIMIT 0""")
        return Repeats(0, 0)
    database.run(f"""
        CREATE VIEW single_exposures AS FROM {exposures} ANTI JOIN repeated_hashes ON hash(person) = hashed;
        CREATE VIEW repeated_exposures AS FROM {exposures} SEMI JOIN repeated_hashes ON hash(person) = hashed;
        CREATE TABLE first_times AS SELECT person, min(ts) AS ts, count(*) > 1 AS repeats,
            min({arm}) <> max({arm}) AS in_two_arms FROM repeated_exposures GROUP BY person;
        CREATE TABLE earliest AS FROM repeated_exposures SEMI JOIN first_times USING (person, ts)""")
    sent = f"hash(user_id, {arm})"
    tied = f"SELECT person FROM earliest GROUP BY person HAVING min({sent}) <> max({sent})"
    order = ", ".join(["rank", "epoch", "cell", *covariates])
    rank_rows(
        database,
        "exposure_ranks",
        f"SELECT DISTINCT user_id::VARCHAR, {arm} FROM earliest WHERE person IN ({tied})",
        lambda user, index: exposure_rank(experiment=experiment.name, user=user, arm_index=index),
    )
    database.run(f"""
        CREATE TABLE first_exposures AS SELECT earliest.* FROM earliest
        LEFT JOIN exposure_ranks ON ranked_user = user_id::VARCHAR AND ranked_arm = {arm}
        QUALIFY row_number() OVER (PARTITION BY person ORDER BY {order}) = 1;
        DROP TABLE earliest""")
    return Repeats(
        *database.row("SELECT count(*) FILTER (repeats), count(*) FILTER (in_two_arms) FROM first_times")
    )


def rank_rows(database: Database, table: str, query: str, rank: Callable[[str, int], str]) -> None:
    """Makes `table` of the users and arms that `query` gives. DuckDB lacks the hash that ranks them."""
    fields = {"ranked_user": "VARCHAR", "ranked_arm": "INTEGER", "rank": "VARCHAR"}
    database.create(table, fields)
    database.run(f"CREATE OR REPLACE TABLE unranked AS {query}")

    def ranked() -> Iterator[dict[str, Any]]:
        with translated_errors():
            result = database.another_connection().execute("FROM unranked")
            while rows := result.fetchmany(_FETCHED_ROWS):
                for user, arm in rows:
                    yield {"ranked_user": user, "ranked_arm": arm, "rank": rank(user, arm)}

    database.insert(table, ranked(), fields)


def _are_distinct_numbers(database: Database, exposures: str) -> bool:
    """Whole numbers that lie close together are told apart by a bit each."""
    if database.row(f"DESCRIBE SELECT person FROM {exposures}")[1] != "BIGINT":
        return False
    count, least, most = database.row(f"SELECT count(person), min(person), max(person) FROM {exposures}")
    if not count or most - least >= _MOST_BITS:
        return False
    bits = f"bitstring_agg(person, {least}, {most})"
    return bool(database.row(f"SELECT bit_count({bits}) = {count} FROM {exposures}")[0])


def _find_repeated_hashes(database: Database, exposures: str) -> int:
    """Most people have one exposure. Sorted hashes show the others several times as fast as a grouping."""
    hashes = f"SELECT hash(person) AS hashed FROM {exposures} WHERE person IS NOT NULL"
    parts = 1 + database.row(f"SELECT count(*) FROM {exposures}")[0] // _MOST_SORTED
    if parts > 1:
        database.run(f"CREATE TABLE hashes AS {hashes}")
    database.create("repeated_hashes", {"hashed": "UBIGINT"})
    for part in range(parts):
        query = f"FROM hashes WHERE hashed % {parts} = {part}" if parts > 1 else hashes
        database.insert_numbers("repeated_hashes", _repeated(database.arrays(query)["hashed"]))
    database.run("DROP TABLE IF EXISTS hashes")
    return int(database.row("SELECT count(*) FROM repeated_hashes")[0])


def _repeated(numbers: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Each of those that occur twice or more, once. It sorts `numbers`."""
    numbers.sort()
    is_repeat = np.concatenate([[False], numbers[1:] == numbers[:-1], [False]])
    return numbers[is_repeat[1:] & ~is_repeat[:-1]] if len(numbers) else numbers
