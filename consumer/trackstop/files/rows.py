"""Reads a table's rows, one by one. This is the definition; `ordinary_rows` is a shortcut to it."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache

from trackstop.files.cells import EMPTY, Numbers, read_cell_id, read_name
from trackstop.files.notes import ReadNotes
from trackstop.files.tables import CountRow, Table, UserRow, sum_key
from trackstop.model import limits
from trackstop.model.events import Rejected
from trackstop.model.outcomes import REDUCERS, SUM, FamilyName, Reducer
from trackstop.model.units import Micros
from trackstop_allocator.common.fields import quote, read_epoch
from trackstop_allocator.common.placeholders import is_placeholder
from trackstop_allocator.errors import InvalidInputError

_CACHED_CELLS = 4_096
_MOST_SPELLINGS = 1_000


class Spellings(dict[str, str]):
    """The name that each cell of a column stands for. It remembers the first cells that it is asked about."""

    def __init__(self, names: Collection[str]) -> None:
        super().__init__()
        self._names = names

    def __missing__(self, text: str) -> str:
        name = read_name(text, self._names)
        if len(self) < _MOST_SPELLINGS:
            self[text] = name
        return name


@dataclass(frozen=True, kw_only=True)
class NumberColumn:
    """A column of outcomes, or of a covariate."""

    index: int
    header: str
    reducer: Reducer
    is_covariate: bool
    numbers: Numbers
    read: Callable[[str], float | None]


class RowReader:
    """What tables of both kinds share: arms, segments and times, and the rows of other experiments."""

    def __init__(self, table: Table, experiment_name: str | None) -> None:
        self.table, self.notes, self.experiment_name = table, table.sheet.notes, experiment_name
        experiment = table.sheet.options.experiment
        self.arms = Spellings(experiment.arms if experiment else ())
        self.segments = Spellings(experiment.segment_names if experiment else ())
        self.experiments = Spellings([experiment_name or ""])
        self.times = table.sheet.times(table.columns["ts"]) if "ts" in table.columns else None
        self.experiment_at = table.columns.get("experiment") if experiment_name else None
        self._arm_at, self._segment_at = table.columns["arm"], table.columns.get("segment")
        self._ts_at, self._epoch_at = table.columns.get("ts", -1), table.columns.get("epoch")

    def skip_other_experiments(self, line: int, count: int = 1) -> None:
        self.notes.note("skipped rows of other experiments", line, count=count)

    def _arm(self, line: int, cells: list[str]) -> str | None:
        """None for a row that names no arm, or another experiment."""
        if self.experiment_at is not None:
            name = self.experiments[cells[self.experiment_at]]
            if name and name != self.experiment_name:
                self.notes.other_experiment = name
                self.skip_other_experiments(line)
                return None
        if arm := self.arms[cells[self._arm_at]]:
            self.notes.found_own_rows = True
            return arm
        if "".join(cells).strip():
            self.notes.reject(line, Rejected("missing_field", f"{self.table.header('arm')} is empty"))
        return None

    def _segment(self, cells: list[str]) -> str | None:
        return None if self._segment_at is None else self.segments[cells[self._segment_at]] or None

    def _ts(self, cells: list[str]) -> Micros | None:
        return self.times.read(cells[self._ts_at]) if self.times else None

    def _epoch(self, cells: list[str]) -> int | None:
        return None if self._epoch_at is None else _read_epoch(cells[self._epoch_at])


class UserReader(RowReader):
    """With no `family`, any number is a value."""

    def __init__(self, table: Table, experiment_name: str | None, family: FamilyName | None) -> None:
        super().__init__(table, experiment_name)
        experiment, at = table.sheet.options.experiment, table.labelled
        self._missing, self._user_at = table.sheet.options.missing, table.columns.get("user")
        self.goal = self._column(table.columns["value"], family)
        further = experiment.all_metrics[1:] if experiment else ()
        self.metrics = {
            each.label: self._column(at[each.label], each.family) for each in further if each.label in at
        }
        names = experiment.covariates if experiment else ()
        self.covariates = {
            name: self._column(at[name], None, is_covariate=True) for name in names if name in at
        }
        self.number_columns = [self.goal, *self.metrics.values(), *self.covariates.values()]
        self.overridden = experiment.overridden if experiment else frozenset()

    def __iter__(self) -> Iterator[UserRow]:
        yield from filter(None, (self.read(line, cells) for line, cells in self.table.sheet.rows))

    def read(self, line: int, cells: list[str]) -> UserRow | None:
        """None for a row that is skipped or rejected, which the notes then say."""
        if (arm := self._arm(line, cells)) is None:
            return None
        try:
            numbers = [column.read(cells[column.index]) for column in self.number_columns]
            user = None if self._user_at is None else read_cell_id("user", cells[self._user_at])
            ts, epoch = self._ts(cells), self._epoch(cells)
        except Rejected as rejection:
            self.table.sheet.refuse(line, rejection)
            return None
        if user in self.overridden:
            self.notes.note("skipped the users whom `overrides` keeps outside the experiment", line)
            return None
        for at, column in enumerate(self.number_columns):
            if numbers[at] is None:
                self.note_empty(column, line)
                numbers[at] = self.in_place_of_empty(column)
            elif column.reducer.is_binary and numbers[at] not in (0, 1):
                self.note_above_one(column, line)
        if user is not None and is_placeholder(user):
            self.notes.doubt("the user's id is empty or a placeholder, so the row is a user of its own", line)
            self.notes.placeholder_ids += bool(user)
            user = None
        if ts is None and self.times:
            self.notes.doubt("the time is empty, so such rows form an epoch of their own", line)
        if len(numbers) == 1:
            return UserRow(line, arm, self._segment(cells), numbers[0], user, ts, epoch)
        metrics = dict(zip(self.metrics, numbers[1:], strict=False))
        covariates = {
            name: x or 0.0 for name, x in zip(self.covariates, numbers[1 + len(metrics) :], strict=True)
        }
        return UserRow(
            line, arm, self._segment(cells), numbers[0], user, ts, epoch, metrics or None, covariates or None
        )

    def in_place_of_empty(self, column: NumberColumn) -> float | None:
        return None if self._missing == "drop" and not column.is_covariate else 0.0

    def note_empty(self, column: NumberColumn, line: int, count: int = 1) -> None:
        as_zero = f"{column.header} is empty, and counts as 0"
        if column.is_covariate:
            self.notes.missing_covariates += count
        if column.is_covariate or self._missing == "zero":
            self.notes.note(as_zero, line, count=count)
        elif self._missing is None:
            advice = "--missing drop leaves out such outcomes, and --missing zero confirms the 0"
            self.notes.doubt(as_zero, line, count=count, advice=advice)
        else:
            advice = "that is fair only if the arm has no bearing on which outcomes are missing"
            self.notes.doubt(f"{column.header} is empty, and is left out", line, count=count, advice=advice)

    def note_above_one(self, column: NumberColumn, line: int, count: int = 1) -> None:
        text = f"{column.header} is neither 0 nor 1, and counts as 1 since the metric is bernoulli"
        self.notes.doubt(text, line, count=count)

    def _column(self, index: int, family: FamilyName | None, *, is_covariate: bool = False) -> NumberColumn:
        reducer = REDUCERS[family] if family else SUM
        header, numbers = self.table.sheet.headers[index], self.table.sheet.numbers(index)

        @lru_cache(_CACHED_CELLS)
        def read(text: str) -> float | None:
            value = numbers.read(text, whole=reducer.is_count)
            return value and _checked(header, value, reducer, family)

        return NumberColumn(
            index=index, header=header, reducer=reducer, is_covariate=is_covariate, numbers=numbers, read=read
        )


class CountReader(RowReader):
    """`whole` names the totals that are numbers of events, by `sum_key`."""

    def __init__(self, table: Table, experiment_name: str | None, whole: Collection[str]) -> None:
        super().__init__(table, experiment_name)
        roles = {
            role: at for role, at in table.columns.items() if role in ("users", "total", "squares", "nonzero")
        }
        self._columns = {key: (at, table.sheet.numbers(at)) for key, at in (table.labelled | roles).items()}
        self._whole = {
            key for key in self._columns if key in whole or key.rpartition(".")[2] in ("users", "nonzero")
        }

    def __iter__(self) -> Iterator[CountRow]:
        yield from filter(None, (self.read(line, cells) for line, cells in self.table.sheet.rows))

    def read(self, line: int, cells: list[str]) -> CountRow | None:
        if (arm := self._arm(line, cells)) is None:
            return None
        try:
            sums = {
                key: number
                for key, (at, numbers) in self._columns.items()
                if (number := numbers.read(cells[at], whole=key in self._whole)) is not None
            }
            users = sums.pop("users", None)
            if users is None or not 0 <= users <= limits.MAX_VALUE or not users.is_integer():
                problem = f"must be a whole number of users, not {quote(cells[self.table.columns['users']])}"
                raise Rejected("bad_value", f"{self.table.header('users')} {problem}")
            if "total" not in sums and users:
                raise Rejected("missing_field", f"{self.table.header('total')} is empty; write 0 if it is 0")
            return CountRow(
                line=line,
                arm=arm,
                segment=self._segment(cells),
                users=users,
                total=sums.pop("total", 0.0),
                squares=sums.pop("squares", None),
                nonzero=sums.pop("nonzero", None),
                ts=self._ts(cells),
                epoch=self._epoch(cells),
                sums=sums or None,
            )
        except Rejected as rejection:
            self.table.sheet.refuse(line, rejection)
            return None


def reader_of(table: Table) -> UserReader | CountReader:
    """For the experiment that the table was opened with, if any."""
    experiment = table.sheet.options.experiment
    name = experiment.name if experiment else None
    if not table.holds_counts:
        return UserReader(table, name, experiment.metric.family if experiment else None)
    counted = (
        [metric for metric in experiment.all_metrics if not metric.reducer.takes_values] if experiment else []
    )
    return CountReader(table, name, [sum_key(metric.label, "total") for metric in counted])


def require_own_rows(name: str, experiment_name: str | None, notes: ReadNotes) -> None:
    """Refuses data, of one file or several, whose rows were all of other experiments."""
    if notes.other_experiment and not notes.found_own_rows:
        raise InvalidInputError(
            f"{name}: its rows are of {quote(notes.other_experiment)}, and none is of {experiment_name!r}; "
            "--experiment-column '' reads them all"
        )


def _checked(header: str, value: float, reducer: Reducer, family: FamilyName | None) -> float:
    if not abs(value) <= limits.MAX_VALUE:
        raise Rejected("bad_value", f"{header} must lie within ±{limits.MAX_VALUE:g}, not {value:g}")
    if (value < 0 and not reducer.takes_values) or (value % 1 and reducer.is_count):
        raise Rejected("bad_value", f"{header} cannot be {value:g} for a {family} metric")
    return value


@lru_cache(_CACHED_CELLS)
def _read_epoch(text: str) -> int | None:
    if text.strip().lower() in EMPTY:
        return None
    return read_epoch("epoch", text.replace(",0", ".0") if text.endswith(",0") else text)
