"""Tables of counts in which each row repeats the users of the rows before it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Literal

import numpy as np
from scipy.special import chdtr

from trackstop.files.sums_of_rows import Given
from trackstop.model.events import Rejected
from trackstop.model.sums import Floats
from trackstop.model.units import Micros
from trackstop_allocator.errors import InvalidInputError

Suspicion = Literal["possible", "certain"]

_TOO_ALIKE = 1e-4
_EVEN_STEPS = 2.5


@dataclass(frozen=True, kw_only=True, slots=True)
class Snapshot:
    """A row of counts. The rows of one `series` have the same arm, and the same text as their segment."""

    where: str
    series: int
    cell: int
    ts: Micros | None
    epoch: int | None
    given: Given
    unread: Sequence[int]
    """As `UnreadColumns` reads them."""

    @property
    def moment(self) -> tuple[int, int]:
        return self.ts or 0, self.epoch or 0


def increments(
    name: str, rows: Iterable[Snapshot], check: Callable[[Given, int], object]
) -> Iterator[Snapshot]:
    """What each moment added to each series. `check` raises Rejected for sums that no users could have.

    Late outcomes of earlier users can make a step impossible, such as more buyers than new users. It is then
    joined with the steps before it, in every series, so that arms are still compared over the same time.
    """
    states: list[dict[int, Snapshot]] = [{}]
    for _, group in groupby(sorted(_one_for_each_moment(name, rows), key=_moment), key=_moment):
        state = states[-1] | {row.series: row for row in group}
        for row in state.values():
            _require_growth(name, states[-1].get(row.series), row)
        while len(states) > 1 and not _is_possible(_step(states[-1], state), check):
            states.pop()
        states.append(state)
    for earlier, later in pairwise(states):
        yield from _step(earlier, later)


def suspect(series: Sequence[Floats], *, timed: bool) -> Suspicion | None:
    """Whether rows look like running totals. Each series is [rows, 3]: users, total and scatter.

    Its rows are in order of time if `timed`, and else as in the file. Growing traffic also gives rows that
    only rise. But successive running totals share most of their users, so their means differ by less than
    chance.
    """
    series = [rows for rows in series if len(rows) > 1]
    if not series or max(map(len, series)) < 3:
        return None
    by_size = [rows[np.lexsort((rows[:, 1], rows[:, 0]))] for rows in series]
    orders = [series] if timed else [series, [rows[::-1] for rows in series]]
    could_rise = not timed and _only_rises(by_size)
    rises = any(map(_only_rises, orders)) or (could_rise and all(map(_rises_evenly, by_size)))
    if (rises or could_rise) and _are_too_alike(by_size):
        return "certain" if rises else "possible"
    return "possible" if rises else None


def _only_rises(series: Sequence[Floats]) -> bool:
    """Totals may fall a little, or be of either sign, as with refunds. Then the users alone must tell."""
    steps = np.concatenate([np.diff(rows[:, :2], axis=0) for rows in series])
    users, totals = steps[:, 0], steps[:, 1]
    if (users < 0).any():
        return False
    if (totals >= 0).all():
        return bool(((users > 0) | (totals > 0)).mean() > 0.5) and (
            len(steps) >= 8 or bool((users > 0).any())
        )
    return bool((users > 0).all()) and len(steps) >= 8 and _are_too_alike(series)


def _rises_evenly(rows: Floats) -> bool:
    """Whether the users go up from 0 in like steps, as those of separate days or countries rarely would."""
    steps = np.diff(rows[:, 0], prepend=0)
    return len(rows) >= 4 and bool(steps.max() <= _EVEN_STEPS * steps.min())


def _are_too_alike(series: Sequence[Floats]) -> bool:
    """Whether means of successive rows are closer than those of different users could be."""
    statistic, pairs = 0.0, 0
    for rows in series:
        filled = rows[(rows[:, 0] > 1) & (rows[:, 2] > 0)]
        filled = filled[len(filled) % 2 :]  # Pairs that share no row are independent.
        users, total, scatter = filled.T
        mean, variance = total / users, scatter / (users * (users - 1))
        statistic += float(((mean[1::2] - mean[::2]) ** 2 / (variance[1::2] + variance[::2])).sum())
        pairs += len(filled) // 2
    return pairs >= 4 and bool(chdtr(pairs, statistic) < _TOO_ALIKE)


def _moment(row: Snapshot) -> tuple[int, int]:
    return row.moment


def _one_for_each_moment(name: str, rows: Iterable[Snapshot]) -> list[Snapshot]:
    """Without times or epochs, the row with most users is the last, and it alone counts."""
    groups: defaultdict[tuple[int, tuple[int, int]], list[Snapshot]] = defaultdict(list)
    for row in rows:
        groups[row.series, row.moment].append(row)
    kept, undated = [], []
    for first, *others in groups.values():
        if first.ts is None and first.epoch is None:
            undated.append(max([first, *others], key=lambda row: (row.given["users"], row.given["total"])))
        elif other := next((row for row in others if row.given != first.given), None):
            raise InvalidInputError(
                f"{name}, {other.where}: {first.where} has other running totals for the same arm, segment "
                "and time; if another column tells them apart, name it with --segment-column"
            )
        else:
            kept.append(first)
    if kept and undated:
        raise InvalidInputError(f"{name}, {undated[0].where}: with --cumulative, every row needs its time")
    return kept or undated


def _require_growth(name: str, earlier: Snapshot | None, later: Snapshot) -> None:
    if earlier and later.given["users"] < earlier.given["users"]:
        raise InvalidInputError(
            f"{name}, {later.where}: its {later.given['users']:,.0f} users are fewer than the earlier "
            f"{earlier.given['users']:,.0f} of {earlier.where}, so they are no running total"
        )


def _step(earlier: dict[int, Snapshot], later: dict[int, Snapshot]) -> Iterator[Snapshot]:
    last = max(later.values(), key=_moment)
    for series, row in later.items():
        if (before := earlier.get(series)) is not row:
            known = before.given if before and before.given["users"] else dict.fromkeys(row.given, 0.0)
            added = {key: value - known[key] for key, value in row.given.items() if key in known}
            yield replace(row, ts=last.ts, epoch=last.epoch, given=added)


def _is_possible(step: Iterable[Snapshot], check: Callable[[Given, int], object]) -> bool:
    try:
        for row in step:
            check(row.given, row.cell)
    except Rejected:
        return False
    return True
