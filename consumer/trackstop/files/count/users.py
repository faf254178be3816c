"""Counts from a table of users. All of them are mature."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain
from typing import NamedTuple

from msgspec import Struct

from trackstop.events.reading import place
from trackstop.files.count.grouping import UNTIMED, add_up, epoch_sql, find_firsts
from trackstop.files.count.shortcuts import OTHER_EXPERIMENT, ordinary_rows
from trackstop.files.database import Database, Unreadable
from trackstop.files.read.columnar import WHOLE_TYPES, reading
from trackstop.files.read.options import ReadNotes
from trackstop.files.read.sheet import Row, Scan, loose
from trackstop.files.read.tables import Table, UserReader
from trackstop.model.counts import Counts
from trackstop.model.events import Rejected
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.units import Micros
from trackstop_allocator.common.fields import refuse_future

_PERSON = r"(user|visitor|customer|client|member|person|player|account|device|subscriber|anonymous|distinct)"
_NAMES_A_PERSON = re.compile(rf"(.*_)?{_PERSON}_?(id|uuid|key|name|no|number)?|id|uid|uuid|guid|e_?mail")
_NAMES_AN_ID = re.compile(r".*(_id|_uuid|_key|[a-z]Id|[a-z]ID)")
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")
_MOST_COLUMNS = 3
_IDS_LOOKED_AT = 100_000


def possible_ids(table: Table) -> list[str]:
    """The unread headers that may be of ids, by their names or the first rows, likeliest first."""
    sheet = table.sheet
    if "user" in table.columns or "user" in sheet.options.columns:
        return []
    ranks = {}
    for index in table.unread:
        header = sheet.headers[index]
        if sum(loose(other) == loose(header) for other in sheet.headers) > 1:
            continue
        if _NAMES_A_PERSON.fullmatch(loose(header)):
            ranks[header] = 0
        elif _names_an_id(header):
            ranks[header] = 1
        elif _keeps_to_one_arm(table, index):
            ranks[header] = 2
    return sorted(ranks, key=ranks.__getitem__)[:_MOST_COLUMNS]


def point_out_ids(database: Database, rows: str, arm: str, headers: list[str], notes: ReadNotes) -> None:
    """`rows` has the hashes of each header's cells as k0, k1..., and `arm` is SQL for a row's arm.

    What gives an id away is that its values repeat, and that each stays in one arm.
    """
    for index, header in enumerate(headers):
        filled = f"{rows} WHERE k{index} <> hash(NULL::VARCHAR)"
        distinct, arms = database.row(
            f"SELECT approx_count_distinct(k{index}), count(DISTINCT {arm}) FROM {filled}"
        )
        ids, repeated, in_one_arm, further_rows = database.row(f"""
            SELECT count(*), count(*) FILTER (n > 1), count(*) FILTER (n > 1 AND one_arm),
                coalesce(sum(n - 1), 0)
            FROM (SELECT count(*) AS n, min({arm}) = max({arm}) AS one_arm FROM {filled}
                AND k{index} % {1 + distinct // _IDS_LOOKED_AT} = 0 GROUP BY k{index})""")
        names_a_person = _NAMES_A_PERSON.fullmatch(loose(header))
        if names_a_person:
            is_likely = ids > arms and (in_one_arm >= repeated / 2 or ids > 10 * arms)
        elif _names_an_id(header):
            is_likely = ids > arms and in_one_arm >= 0.8 * repeated
        else:
            is_likely = (
                arms > 1 and repeated >= 3 * arms and further_rows >= 12 and in_one_arm >= 0.95 * repeated
            )
        if repeated and is_likely:
            notes.doubt(
                f"the column {header!r} looks like an id and its values repeat, but each row counts as a "
                f"user, which overstates the evidence; --user-column {header!r} counts each once, "
                "and --user-column '' confirms the rows"
            )
            return
        if names_a_person and not repeated:
            notes.note(f"the column {header!r} is not read; --user-column would use it")


def _names_an_id(header: str) -> bool:
    return bool(_NAMES_AN_ID.fullmatch(header) or _NAMES_AN_ID.fullmatch(loose(header)))


def _keeps_to_one_arm(table: Table, index: int) -> bool:
    arms = defaultdict(set)
    for cells in table.sheet.sample:
        if text := cells[index].strip():
            arms[text].add(cells[table.columns["arm"]])
    if len(arms) < 6 or any(map(_FRACTION.fullmatch, arms)):
        return False
    return sum(len(seen) == 1 for seen in arms.values()) >= 0.95 * len(arms)


class _Loaded(Struct, gc=False):
    """A row that Python has read, on its way into DuckDB."""

    cell: int
    user_id: str | None
    ts: Micros
    epoch: int | None
    numbers: list[float | None]
    ids: list[str | None]


class _Tally(NamedTuple):
    """Of the rows that DuckDB has scanned."""

    rows: int
    own: int
    declined: int
    remarks: list[tuple[str, Callable[[int, int], None], int]]
    """What Python would have said: a condition, a function of its first line and count, and that count."""


_LOADED = {
    **{"cell": "INTEGER", "user_id": "VARCHAR", "ts": "BIGINT", "epoch": "INTEGER"},
    **{"numbers": "DOUBLE[]", "ids": "VARCHAR[]"},
}


def cell_finder(experiment: Experiment) -> Callable[[str, str | None], int]:
    """A function from an arm and a segment to arm * segments + segment, which raises Rejected."""

    @lru_cache(maxsize=16_384)
    def cell_of(arm: str, segment: str | None) -> int:
        arm_index, segment_index = place(experiment, arm, segment)
        return arm_index * len(experiment.segment_names) + segment_index

    return cell_of


def count_users(experiment: Experiment, tables: Iterator[Table], database: Database, now: Micros) -> Counts:
    """`tables` all have the same columns."""
    first = next(tables)
    notes, loader = first.sheet.notes, _Loader(experiment, first, database, now)
    for table in chain([first], tables):
        with reading(table.name):
            loader.load(table)

    metrics = [each for each in experiment.all_metrics if not each.label or each.label in first.labelled]
    outcomes = {metric: f"y{experiment.all_metrics.index(metric)}" for metric in metrics}
    covariates = [f"x{index}" for index in range(len(experiment.covariates))]
    arm = f"cell // {len(experiment.segment_names)}"
    database.run(f"CREATE VIEW table_rows AS {loader.usable_rows()}")
    point_out_ids(database, "table_rows", arm, loader.possible_ids, notes)
    if "user" not in first.columns:
        return add_up(database, experiment, "table_rows", metrics)

    repeats = find_firsts(database, experiment, "table_rows", covariates)
    if not repeats.people:
        return add_up(database, experiment, "table_rows", metrics)
    notes.doubt(f"users with several rows ({repeats.people:,}) count once, with their distinct values added")
    _join_rows(database, outcomes, covariates)
    return replace(add_up(database, experiment, "users", metrics), users_in_two_arms=repeats.in_two_arms)


def _join_rows(database: Database, outcomes: dict[Metric, str], covariates: list[str]) -> None:
    """Makes `users`. Rows that agree in time and value are one, as are the events that `send` makes."""
    placed = ", ".join(["cell", "ts", "epoch", *covariates])
    database.run(f"CREATE TABLE joined AS SELECT person, {placed} FROM first_exposures")
    for metric, y in outcomes.items():
        database.run(f"""
            CREATE OR REPLACE TABLE joined AS FROM joined LEFT JOIN (
                SELECT person, fsum({y}) AS {y} FROM (
                    SELECT DISTINCT person, later.ts, later.{y}
                    FROM repeated_exposures AS later JOIN first_times USING (person)
                    WHERE later.ts <= first_times.ts + {metric.window}
                ) GROUP BY person
            ) USING (person)""")
    columns = ", ".join([placed, *outcomes.values()])
    database.run(
        f"CREATE TABLE users AS SELECT {columns} FROM single_exposures UNION ALL SELECT {columns} FROM joined"
    )


def _id_type(reader: UserReader, scan: Scan) -> str:
    """Whole numbers are kept as such while all ids are, since they group several times as fast."""
    at = reader.table.columns.get("user")
    return "BIGINT" if at is None or scan.columns[at].type in WHOLE_TYPES else "VARCHAR"


def _constant_columns(table: Table) -> dict[str, str]:
    """SQL for those that are the same in every row. Storing them would take time and memory."""
    constants = {}
    if "user" not in table.columns:
        constants["user_id"] = "NULL"
    if "ts" not in table.columns:
        constants["ts"] = f"{UNTIMED}::BIGINT"
        if "epoch" not in table.columns:
            constants["epoch"] = "0"
    return constants


class _Loader:
    """Fills `scanned` with the rows that DuckDB reads, in order, and `parsed` with Python's."""

    def __init__(self, experiment: Experiment, first: Table, database: Database, now: Micros) -> None:
        self._experiment, self._database, self._now = experiment, database, now
        self._cell_of = cell_finder(experiment)
        self._reader = self._reader_of(first)
        self._id_type: str | None = None
        self._usable_scanned = "scanned WHERE cell >= 0"
        self.possible_ids = possible_ids(first)
        self._columns = {"cell": "SMALLINT", "user_id": "VARCHAR", "ts": "BIGINT", "epoch": "INTEGER"}
        self._columns |= {f"n{index}": "DOUBLE" for index in range(len(self._reader.number_columns))}
        self._columns |= {f"k{index}": "UBIGINT" for index in range(len(self.possible_ids))}
        database.create("parsed", self._columns)
        self._constants = _constant_columns(first)
        self._stored = {name: kind for name, kind in self._columns.items() if name not in self._constants}

    def load(self, table: Table) -> None:
        reader = self._reader_of(table)
        for batch in table.sheet.batches:
            scan = batch.scan()
            if scan is None or not self._scan(reader, scan):
                self._parse(reader, batch.rows())

    def usable_rows(self) -> str:
        """A query for them all, with the columns that `grouping` and `first_exposures` want."""
        experiment, reader = self._experiment, self._reader
        names = [
            f"y{experiment.all_metrics.index(experiment.labelled(label))}" for label in ("", *reader.metrics)
        ]
        names += [f"x{experiment.covariates.index(name)}" for name in reader.covariates]
        numbers = {f"x{index}": "0.0::DOUBLE" for index in range(len(experiment.covariates))}
        for index, (name, column) in enumerate(zip(names, reader.number_columns, strict=True)):
            numbers[name] = (
                f"n{index}" if reader.in_place_of_empty(column) is None else f"coalesce(n{index}, 0)"
            )
        id_type = self._id_type or "VARCHAR"
        if self._database.run(
            f"FROM parsed WHERE try_cast(user_id AS {id_type})::VARCHAR IS DISTINCT FROM user_id LIMIT 1"
        ):
            id_type = "VARCHAR"
        user = f"{self._constants.get('user_id', 'user_id')}::{id_type}"
        columns = [f"{user} AS user_id", f"{user} AS person", "cell"]
        columns += [f"{self._constants.get(name, name)} AS {name}" for name in ("ts", "epoch")]
        columns += [f"{value} AS {name}" for name, value in numbers.items()]
        columns += [f"k{index}" for index in range(len(self.possible_ids))]
        sources = ["parsed", self._usable_scanned] if self._id_type else ["parsed"]
        return " UNION ALL ".join(f"SELECT {', '.join(columns)} FROM {source}" for source in sources)

    def _reader_of(self, table: Table) -> UserReader:
        table.require_segments(self._experiment)
        return UserReader(table, self._experiment.name, self._experiment.metric.family)

    def _id_positions(self, table: Table) -> list[int | None]:
        return [table.sheet.column(header) for header in self.possible_ids]

    def _parse(self, reader: UserReader, rows: Iterable[Row]) -> None:
        positions = self._id_positions(reader.table)

        def loaded() -> Iterator[_Loaded]:
            for line, cells in rows:
                if (row := reader.read(line, cells)) is None:
                    continue
                try:
                    cell = self._cell_of(row.arm, row.segment)
                    if row.ts is not None:
                        refuse_future(row.ts, self._now)
                except Rejected as rejection:
                    reader.notes.reject(line, rejection)
                    continue
                numbers = [row.value]
                if row.metrics or row.covariates:
                    numbers += [*(row.metrics or {}).values(), *(row.covariates or {}).values()]
                ids = [None if at is None else cells[at] or None for at in positions] if positions else []
                yield _Loaded(cell, row.user, UNTIMED if row.ts is None else row.ts, row.epoch, numbers, ids)

        columns = ["cell", "user_id", "ts", epoch_sql("epoch", "ts")]
        columns += [f"numbers[{index + 1}]" for index in range(len(reader.number_columns))]
        columns += [f"hash(ids[{index + 1}])" for index in range(len(positions))]
        self._database.insert("parsed", loaded(), _LOADED, ", ".join(columns))

    def _scan(self, reader: UserReader, scan: Scan) -> bool:
        """False, with nothing loaded, if Python must read the whole batch."""
        query = ordinary_rows(self._experiment, reader, scan, self._id_positions(reader.table), self._now)
        if query is None:
            return False
        if scan.is_in_memory and self._read_in_place(reader, scan, query):
            return True
        self._make_room_for_ids(reader, scan)
        database = self._database
        try:
            (size,) = database.row(f"INSERT INTO scanned SELECT {', '.join(self._stored)} FROM ({query})")
        except Unreadable:
            return False
        start = database.row("SELECT coalesce(max(rowid) + 1, 0) FROM scanned")[0] - size
        batch = f"scanned WHERE rowid >= {start}"
        declined = f"SELECT rowid - {start} AS n FROM {batch} AND cell IS NULL"
        (odd,) = database.row(f"SELECT count(*) FROM ({declined})")
        if (
            scan.size not in (None, size)
            or odd > size / 2
            or (odd and self._mixes_marks(reader, scan, declined))
        ):
            database.run(f"UPDATE scanned SET cell = NULL WHERE rowid >= {start}")
            return False
        if odd:
            self._parse(reader, scan.checked(scan.records_at(declined)))
        tally = self._tally(reader, batch)
        for condition, remark, count in tally.remarks:
            remark(
                scan.first_line - start + database.row(f"SELECT min(rowid) FROM {batch} AND {condition}")[0],
                count,
            )
        reader.notes.found_own_rows |= bool(tally.own)
        return True

    def _read_in_place(self, reader: UserReader, scan: Scan, query: str) -> bool:
        """Makes `scanned` a view, with no copy of the rows. False, with nothing done, if a row is odd."""
        try:
            tally = self._tally(reader, f"({query})")
        except Unreadable:
            return False
        if tally.declined:
            return False
        for condition, remark, count in tally.remarks:
            numbered = f"(SELECT row_number() OVER () - 1 AS n, * FROM ({query}))"
            (index,) = self._database.row(f"SELECT n FROM {numbered} WHERE {condition} LIMIT 1")
            remark(scan.first_line + index, count)
        reader.notes.found_own_rows |= bool(tally.own)
        if tally.own == tally.rows:
            query = f"SELECT * REPLACE (unchecked_cell AS cell) FROM ({query})"
            self._usable_scanned = "scanned"
        self._database.run(f"CREATE VIEW scanned AS {query}")
        self._id_type = _id_type(reader, scan)
        return True

    def _make_room_for_ids(self, reader: UserReader, scan: Scan) -> None:
        wanted = _id_type(reader, scan)
        if self._id_type is None:
            ids = {"user_id": wanted} if "user_id" in self._stored else {}
            self._database.create("scanned", self._stored | ids)
            self._id_type = wanted
        elif wanted == "VARCHAR" and self._id_type != wanted:
            self._database.run("ALTER TABLE scanned ALTER user_id TYPE VARCHAR")
            self._id_type = wanted

    @staticmethod
    def _mixes_marks(reader: UserReader, scan: Scan, declined: str) -> bool:
        """A second decimal mark puts the rows around it in doubt, so they must be read in order."""
        columns = reader.number_columns
        return any(
            column.numbers.would_mix(cells[column.index])
            for _, cells in scan.records_at(declined)
            for column in columns
            if column.index < len(cells)
        )

    def _tally(self, reader: UserReader, batch: str) -> _Tally:
        remarks: dict[str, Callable[[int, int], None]] = {
            f"cell = {OTHER_EXPERIMENT}": reader.skip_other_experiments
        }
        for index, column in enumerate(reader.number_columns):
            remarks[f"cell >= 0 AND n{index} IS NULL"] = partial(reader.note_empty, column)
            if column.reducer.is_binary:
                remarks[f"cell >= 0 AND n{index} NOT IN (0, 1)"] = partial(reader.note_above_one, column)
        conditions = ", ".join(f"count_if({each})" for each in ("cell >= 0", "cell IS NULL", *remarks))
        rows, own, declined, *counts = self._database.row(f"SELECT count(*), {conditions} FROM {batch}")
        found = [(*remark, count) for remark, count in zip(remarks.items(), counts, strict=True) if count]
        return _Tally(rows, own or 0, declined or 0, found)
