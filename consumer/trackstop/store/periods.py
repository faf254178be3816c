"""Joins the minutes of an `external` experiment into periods, so that its rows stay few.

Once an hour is over and its users have not changed for `lateness`, its periods are stored for good. Readers
put every row of a minute into its period, so later events land there too, and merging rows changes no count.
"""

from collections.abc import Collection
from itertools import chain

import numpy as np

from trackstop.inference.periods import period_starts
from trackstop.model.counts import FIRST_MINUTE_EPOCH
from trackstop.model.sums import Ints
from trackstop.model.units import HOUR, MINUTE
from trackstop.store import layout
from trackstop.store.database import Argument, Database
from trackstop.store.rows import USERS, Series, StoredRows, numbers_in_cell
from trackstop.store.stored_experiment import StoredExperiment

_START = np.dtype(">u4")
"""The note PERIODS is the first minute of each period, in the order in which they were stored."""
_OPEN_HOUR = np.dtype([("hour", ">u4"), ("users", ">i8"), ("since", ">i8")])
"""The note OPEN_HOURS says since which watermark each hour that is over has had that many users."""
_ROWS_A_CALL = 60


def joined_epochs(epochs: Ints, periods: bytes) -> Ints:
    """Each minute of a stored period becomes that period's first. Other epochs stay."""
    if not periods:
        return epochs
    starts = np.sort(np.frombuffer(periods, _START).astype(np.int64))
    after = starts.searchsorted(epochs, side="right")
    earlier, later = starts[np.maximum(after - 1, 0)], starts[np.minimum(after, len(starts) - 1)]
    hours = _hours(epochs)
    return np.where(_hours(earlier) == hours, earlier, np.where(_hours(later) == hours, later, epochs))


def of_exposures(firsts: Ints) -> dict[int, int]:
    """Each minute's period, from the time, arm and segment [users, 3] of whole hours' first exposures."""
    firsts, found = firsts[firsts[:, 0].argsort()], dict[int, int]()
    shape = firsts[:, 1:].max(axis=0, initial=0) + 1
    for hour in np.split(firsts, np.flatnonzero(np.diff(firsts[:, 0] // HOUR)) + 1) if len(firsts) else ():
        minutes, rows = np.unique(FIRST_MINUTE_EPOCH + hour[:, 0] // MINUTE, return_inverse=True)
        users = np.zeros((len(minutes), *shape))
        np.add.at(users, (rows, hour[:, 1], hour[:, 2]), 1)
        starts = minutes[period_starts(minutes, users)].astype(_START).tobytes()
        whole = minutes[0] - (minutes[0] - FIRST_MINUTE_EPOCH) % 60 + np.arange(60)
        found.update(zip(whole.tolist(), joined_epochs(whole, starts).tolist(), strict=True))
    return found


def store(database: Database, tally: int, starts: Collection[int]) -> None:
    """The first periods of a tally."""
    note, text = layout.note_field(tally, layout.PERIODS), np.array(sorted(starts), _START).tobytes()
    for shard in range(database.shards):
        database.run("join_rows", database.keys.shard(shard), (note, text, 0))


def has_work(stored: StoredRows) -> bool:
    """Whether `join` could change anything, now or once an hour's users have settled."""
    epochs = stored.series[0].names["epoch"].astype(np.int64)
    if not len(epochs) or epochs.max() < FIRST_MINUTE_EPOCH:
        return False
    return bool(_is_open(epochs, stored).any()) or any(
        (joined_epochs(names.astype(np.int64), stored.periods) != names).any()
        for names in (series.names["epoch"] for series in stored.series)
    )


def join(database: Database, entry: StoredExperiment, stored: StoredRows) -> None:
    """Store the periods of the hours that have settled, and merge the rows of all stored periods."""
    periods = stored.periods + _new_periods(database, entry, stored)
    note = layout.note_field(entry.tally.id, layout.PERIODS)
    for shard in range(database.shards if periods else 0):
        for series in stored.series:
            start: tuple[Argument, ...] = (note, periods, numbers_in_cell(series.metric))
            moves = _moves(series, shard, periods)
            is_news = series.index == 0 and periods != stored.periods
            for first in range(0, max(len(moves), is_news), _ROWS_A_CALL):
                arguments = (*start, *chain.from_iterable(moves[first : first + _ROWS_A_CALL]))
                if not database.run("join_rows", database.keys.shard(shard), arguments):
                    return


def _new_periods(database: Database, entry: StoredExperiment, stored: StoredRows) -> bytes:
    goal = stored.series[0]
    epochs = goal.names["epoch"].astype(np.int64)
    is_open = _is_open(epochs, stored)
    minutes, rows = np.unique(epochs[is_open], return_inverse=True)
    by_row = goal.read_cells()[is_open, :, :, USERS]
    users = np.zeros((len(minutes), *by_row.shape[1:]))
    np.add.at(users, rows, by_row)

    hours, hour_of_minute = np.unique(_hours(minutes), return_inverse=True)
    sizes = np.bincount(hour_of_minute, users.sum(axis=(1, 2))).astype(np.int64)
    known = {
        (hour, size): since for hour, size, since in np.frombuffer(stored.open_hours, _OPEN_HOUR).tolist()
    }
    open_hours = np.array(
        [
            (hour, size, known.get((hour, size), stored.watermark))
            for hour, size in zip(hours, sizes, strict=True)
        ],
        _OPEN_HOUR,
    )
    settled = open_hours["since"] + entry.experiment.lateness < stored.watermark
    if (text := open_hours[~settled].tobytes()) != stored.open_hours:
        notes = database.keys.in_shard(0, b"notes")
        database.call("HSET", notes, layout.note_field(entry.tally.id, layout.OPEN_HOURS), text)

    chosen = settled[hour_of_minute]
    if not chosen.any():
        return b""
    starts: Ints = minutes[chosen][period_starts(minutes[chosen], users[chosen])]
    return starts.astype(_START).tobytes()


def _moves(series: Series, shard: int, periods: bytes) -> list[tuple[bytes, bytes]]:
    names = series.names[series.shards == shard]
    targets = names.copy()
    targets["epoch"] = joined_epochs(names["epoch"].astype(np.int64), periods)
    moving = names["epoch"] != targets["epoch"]
    return [(old.tobytes(), new.tobytes()) for old, new in zip(names[moving], targets[moving], strict=True)]


def _hours(epochs: Ints) -> Ints:
    """Since 1970. Negative for an epoch that is no minute."""
    return (epochs - FIRST_MINUTE_EPOCH) // 60


def _is_open(epochs: Ints, stored: StoredRows) -> np.typing.NDArray[np.bool_]:
    """Which are minutes of an hour that is over and has no stored periods."""
    hours = _hours(epochs)
    done = _hours(np.frombuffer(stored.periods, _START).astype(np.int64))
    return (hours >= 0) & (hours < stored.watermark // HOUR) & ~np.isin(hours, done)
