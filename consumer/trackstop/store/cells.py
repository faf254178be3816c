"""Turns stored cells into `Sums`.

A cell is its users, those whose outcome is not 0, then sums of two doubles each (high and low): y and y², and
for a paired metric x, x² and xy. The pairs hold about 32 digits, and all are needed to take a large mean out
of the squares. So they stay pairs until that is done.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from trackstop.model.experiment import Metric
from trackstop.model.sums import Floats, Ints, PairedSums, Sums

USERS, NONZERO = 0, 1
_Y, _YY, _X, _XX, _XY = 2, 4, 6, 8, 10
_PLAIN, _PAIRED = 6, 12

_PRECISION = 1e-28
"""A sum of squared deviations below this part of the sum of squares is rounding error."""
_FORMAT_1_PRECISION = 1e-14
_SPLITTER = 2.0**27 + 1


class _Pair(NamedTuple):
    high: Floats
    low: Floats


def numbers_in_cell(metric: Metric) -> int:
    return _PLAIN if metric.per is None and not metric.covariate else _PAIRED


def row_bytes(shape: tuple[int, int], metric: Metric) -> int:
    return 8 * numbers_in_cell(metric) * shape[0] * shape[1]


def unpack(
    pages: Iterable[Sequence[bytes | None]], rows: int, shape: tuple[int, int], metric: Metric
) -> Floats:
    """[row, arm, segment, number], for `shape` (arms, segments). A row ends at its last cell in use."""
    padded, at = np.zeros(rows, f"S{row_bytes(shape, metric)}"), 0
    for page in pages:
        padded[at : at + len(page)] = [row or b"" for row in page]
        at += len(page)
    return padded.view("<f8").reshape(rows, *shape, numbers_in_cell(metric))


def sums(cells: Floats, starts: Ints, metric: Metric, *, began_in_format_1: bool) -> Sums:
    """Add up runs of rows, each from one of `starts` up to the next."""
    plain = _add(cells, starts)
    users, nonzero = plain[..., USERS].copy(), plain[..., NONZERO].copy()  # Contiguous, they add up faster.
    is_whole = metric.reducer.is_binary or (metric.reducer.is_count and metric.cap is None)
    if is_whole and cells.shape[-1] == _PLAIN:  # Doubles add whole numbers exactly.
        return Sums.from_squares(
            users=users, total=plain[..., _Y].copy(), squares=plain[..., _YY], nonzero=nonzero
        )

    def pair(at: int, holders: Floats) -> _Pair:
        """What is withdrawn can leave a trace in the last digit. It is 0 if nobody has a value."""
        high, low = _add_precisely(cells[..., at], cells[..., at + 1], starts)
        return _Pair(high * (holders > 0), low * (holders > 0))

    def scatter(squares: _Pair, total: _Pair) -> Floats:
        found = _co_moment(squares, total, total, users)
        precision = _FORMAT_1_PRECISION if began_in_format_1 else _PRECISION
        return np.where(found > precision * squares.high, found, 0.0)

    y, paired = pair(_Y, nonzero), None
    y_scatter = scatter(pair(_YY, nonzero), y)
    if cells.shape[-1] == _PAIRED:
        x = pair(_X, users)
        x_scatter = scatter(pair(_XX, users), x)
        cross = _co_moment(pair(_XY, nonzero), x, y, users) * ((x_scatter > 0) & (y_scatter > 0))
        paired = PairedSums(total=x.high, scatter=x_scatter, cross=cross)
    return Sums(users=users, total=y.high, scatter=y_scatter, nonzero=nonzero, paired=paired)


def _add(values: Floats, starts: Ints) -> Floats:
    return values if len(starts) == len(values) else np.add.reduceat(values, starts)


def _add_precisely(high: Floats, low: Floats, starts: Ints) -> _Pair:
    """The highs are cut at a power of two above each run's size, so their leading parts add without error."""
    if len(starts) == len(high):
        return _Pair(high, low)
    _, exponents = np.frexp(_add(np.abs(high), starts))
    scale = np.ldexp(2.0, exponents).repeat(np.diff(starts, append=len(high)), axis=0)
    leading = (high + scale) - scale
    head, tail = _add(leading, starts), _add((high - leading) + low, starts)
    total = head + tail
    part = total - head
    return _Pair(total, (head - (total - part)) + (tail - part))


def _co_moment(products: _Pair, x: _Pair, y: _Pair, users: Floats) -> Floats:
    """Σ(x − x̄)(y − ȳ), from Σxy, Σx and Σy."""
    count = np.maximum(users, 1)
    mean = x.high / count
    whole = _exact_product(mean, count)
    mean_low = ((x.high - whole.high) - whole.low + x.low) / count
    centre = _exact_product(mean, y.high)
    small = products.low - centre.low - mean * y.low - mean_low * y.high
    moment: Floats = ((products.high - centre.high) + small) * (users > 1)
    return moment


def _exact_product(a: Floats, b: Floats) -> _Pair:
    """Dekker (1971)."""
    a_high, b_high = a * _SPLITTER, b * _SPLITTER
    a_high, b_high = a_high - (a_high - a), b_high - (b_high - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    return _Pair(product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low)
