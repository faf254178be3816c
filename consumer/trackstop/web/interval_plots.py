"""The scale of an interval plot, in percent of its width."""

from collections.abc import Iterable
from dataclasses import dataclass

from trackstop.text.comparisons import Comparison

_PADDING = 5


@dataclass(frozen=True)
class Scale:
    lowest: float
    highest: float

    def at(self, lift: float) -> float:
        if self.highest == self.lowest:
            return 50
        return _PADDING + (100 - 2 * _PADDING) * (lift - self.lowest) / (self.highest - self.lowest)


def scale_of(comparisons: Iterable[Comparison]) -> Scale:
    """One scale that holds 0, and every margin, limit, lift and interval."""
    values = [0.0]
    for comparison in comparisons:
        values.append(comparison.margin or 0)
        for row in comparison.rows:
            values += [row.lift or 0, row.limit or 0, *(row.interval or ())]
    return Scale(min(values), max(values))
