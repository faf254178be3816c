"""Notices a column of ids in a table that is read without one, where every row counts as a user."""

import re
from collections import defaultdict

from trackstop.files.database import Database
from trackstop.files.notes import ReadNotes
from trackstop.files.sheet import loose
from trackstop.files.tables import Table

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
