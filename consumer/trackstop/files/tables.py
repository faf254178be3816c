"""Tables of users and tables of counts, as typed rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from msgspec import Struct

from trackstop.events.fields import quote, read_epoch
from trackstop.files.cells import EMPTY, Numbers, Times, read_cell_id
from trackstop.files.options import COLUMNS
from trackstop.files.sheet import Row, Sheet, loose
from trackstop.model import limits
from trackstop.model.events import Rejected
from trackstop.model.experiment import FamilyName
from trackstop.model.units import Micros
from trackstop_allocator.errors import InvalidInputError

_CACHED_CELLS = 4_096
_LIKELY_HEADERS = {"user": ("user_id", "userid"), "ts": ("timestamp", "time", "date", "day", "exposed_at")}
_NO_ID = frozenset({"", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None", "\\N", "<NA>"})


class UserRow(Struct, frozen=True, gc=False, array_like=True):
    line: int
    arm: str
    segment: str | None
    value: float
    user: str | None
    ts: Micros | None
    epoch: int | None


class CountRow(Struct, frozen=True, gc=False):
    line: int
    arm: str
    segment: str | None
    users: float
    total: float
    squares: float | None
    nonzero: float | None
    ts: Micros | None
    epoch: int | None


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    columns: dict[str, int]
    """Positions by role."""

    @property
    def name(self) -> str:
        return self.sheet.name

    @property
    def holds_counts(self) -> bool:
        return "value" not in self.columns

    def header(self, role: str) -> str:
        return self.sheet.headers[self.columns[role]]

    def require(self, role: str, why: str = "") -> None:
        if role not in self.columns:
            raise _no_column(self.sheet, role, why)

    def users(self, experiment: str | None, family: FamilyName | None) -> Iterator[UserRow]:
        """With no `family`, any number is a value."""
        notes, at = self.sheet.notes, self.columns
        arm_at, value_at = at["arm"], at["value"]
        segment_at, user_at, ts_at, epoch_at = map(at.get, ("segment", "user", "ts", "epoch"))
        read_number, header = self._numbers("value").read, self.header("value")
        read_time = self._times()

        @lru_cache(_CACHED_CELLS)
        def read_value(text: str) -> float | None:
            value = read_number(text, whole=family == "poisson")
            return value and check_value(header, value, family)

        for line, cells in self._rows(experiment):
            try:
                value = read_value(cells[value_at])
                user = None if user_at is None else read_cell_id("user", cells[user_at])
                ts = None if ts_at is None else read_time(cells[ts_at])
                epoch = None if epoch_at is None else _epoch(cells[epoch_at])
            except Rejected as rejection:
                self.sheet.refuse(line, rejection)
                continue
            if value is None:
                notes.doubt(f"{header} is empty, and counts as 0", line)
            elif family == "bernoulli" and value not in (0, 1):
                notes.doubt(
                    f"{header} is neither 0 nor 1, and counts as 1 since the metric is bernoulli", line
                )
            if user in _NO_ID:
                notes.doubt("the user's id is empty, so the row is a user of its own", line)
                user = None
            if ts is None and ts_at is not None:
                notes.doubt("the time is empty, so such rows form an epoch of their own", line)
            segment = None if segment_at is None else cells[segment_at].strip() or None
            yield UserRow(line, cells[arm_at].strip(), segment, value or 0.0, user, ts, epoch)

    def counts(self, experiment: str | None, *, whole: bool) -> Iterator[CountRow]:
        """`whole` says that totals are numbers of events."""
        at, read_time = self.columns, self._times()
        numbers = {
            role: self._numbers(role) for role in ("users", "total", "squares", "nonzero") if role in at
        }
        for line, cells in self._rows(experiment):
            try:
                users = numbers["users"].read(cells[at["users"]], whole=True)
                if users is None or not 0 <= users <= limits.MAX_VALUE or not users.is_integer():
                    problem = f"must be a whole number of users, not {quote(cells[at['users']])}"
                    raise Rejected("bad_value", f"{self.header('users')} {problem}")
                total = numbers["total"].read(cells[at["total"]], whole=whole)
                if total is None and users:
                    raise Rejected("missing_field", f"{self.header('total')} is empty; write 0 if it is 0")
                row = CountRow(
                    line=line,
                    arm=cells[at["arm"]].strip(),
                    segment=cells[at["segment"]].strip() or None if "segment" in at else None,
                    users=users,
                    total=total or 0.0,
                    squares=numbers["squares"].read(cells[at["squares"]]) if "squares" in at else None,
                    nonzero=numbers["nonzero"].read(cells[at["nonzero"]], whole=True)
                    if "nonzero" in at
                    else None,
                    ts=read_time(cells[at["ts"]]) if "ts" in at else None,
                    epoch=_epoch(cells[at["epoch"]]) if "epoch" in at else None,
                )
            except Rejected as rejection:
                self.sheet.refuse(line, rejection)
            else:
                yield row

    def _rows(self, experiment: str | None) -> Iterator[Row]:
        """Those that name an arm, and no other experiment."""
        arm_at, experiment_at = self.columns["arm"], self.columns.get("experiment") if experiment else None
        other, kept = None, False
        for row in self.sheet.rows:
            line, cells = row
            if experiment_at is not None and cells[experiment_at].strip() not in ("", experiment):
                other = cells[experiment_at]
                self.sheet.notes.note("skipped rows of other experiments", line)
            elif cells[arm_at].strip():
                kept = True
                yield row
            elif "".join(cells).strip():
                self.sheet.notes.reject(line, Rejected("missing_field", f"{self.header('arm')} is empty"))
        if other and not kept:
            raise InvalidInputError(
                f"{self.name}: its rows are of {quote(other)}, and none is of {experiment!r}; "
                "--experiment-column '' reads them all"
            )

    def _numbers(self, role: str) -> Numbers:
        sample = (cells[self.columns[role]] for cells in self.sheet.sample)
        decimal = self.sheet.options.decimal or (None if self.sheet.delimiter else ".")
        return Numbers(self.header(role), sample, self.sheet.delimiter, decimal)

    def _times(self) -> Callable[[str], Micros | None]:
        if "ts" not in self.columns:
            return lambda _: None
        sample = (cells[self.columns["ts"]] for cells in self.sheet.sample)
        return Times(self.header("ts"), sample, self.sheet.options.time_format).read


def open_table(sheet: Sheet) -> Table:
    """A column that a flag gives to one role is not also taken by the role that it is named after."""
    named = sheet.options.columns
    columns = {}
    for role, header in named.items():
        if header:
            if (index := sheet.column(header)) is None:
                raise _no_column(sheet, role)
            columns[role] = index
    for role in COLUMNS:
        if role not in named and (index := sheet.column(role)) is not None and index not in columns.values():
            columns[role] = index
    if "users" in columns and "total" in columns and not named.get("value"):
        columns.pop("value", None)
    for role, likely in _LIKELY_HEADERS.items():
        unread = [
            each
            for at, each in enumerate(sheet.headers)
            if loose(each) in likely and at not in columns.values()
        ]
        if unread and role not in columns and role not in named:
            sheet.notes.note(f"the column {unread[0]!r} is not read; --{role}-column would use it")
    table = Table(sheet, columns)
    table.require("arm")
    if table.holds_counts and "users" in columns:
        table.require("total")
    elif table.holds_counts:
        table.require("value", " (a table of counts has users and total instead)")
    return table


def check_value(header: str, value: float, family: FamilyName | None) -> float:
    if not abs(value) <= limits.MAX_VALUE:
        raise Rejected("bad_value", f"{header} must lie within ±{limits.MAX_VALUE:g}, not {value:g}")
    if (family == "bernoulli" and value < 0) or (family == "poisson" and (value < 0 or value % 1)):
        raise Rejected("bad_value", f"{header} cannot be {value:g} for a {family} metric")
    return value


@lru_cache(_CACHED_CELLS)
def _epoch(text: str) -> int | None:
    return (
        None
        if text.strip().lower() in EMPTY
        else read_epoch("epoch", text.replace(",0", ".0") if text.endswith(",0") else text)
    )


def _no_column(sheet: Sheet, role: str, why: str = "") -> InvalidInputError:
    wanted = sheet.options.columns.get(role) or role
    found = ", ".join(map(quote, sheet.headers[:30]))
    return InvalidInputError(
        f"{sheet.name}: there is no column {wanted!r}{why}; --{role}-column names it. The columns are {found}"
    )
