"""Compares two things that were measured in turn, on a machine whose speed changes."""

import statistics
from collections.abc import Iterable
from typing import NamedTuple


class Ratio(NamedTuple):
    median: float
    lowest: float
    highest: float

    def __str__(self) -> str:
        return f"{self.median:.2f} × ({self.lowest:.2f} to {self.highest:.2f})"


def ratio_by_round(figures: Iterable[float], references: Iterable[float]) -> Ratio:
    """Divides within each round. Two medians could come from a fast round and a slow one."""
    ratios = [figure / reference for figure, reference in zip(figures, references, strict=True)]
    return Ratio(statistics.median(ratios), min(ratios), max(ratios))
