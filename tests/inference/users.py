"""Sums from single users' outcomes, by the definitions."""

import statistics

import numpy as np

from trackstop.model.sums import PairedSums, Sums


def sums_of(outcomes, paired=None):
    """Nested lists whose innermost ones hold a cell's outcomes, and `paired` numbers likewise."""

    def each(figure, *nested):
        if not nested[0] or not isinstance(nested[0][0], list):
            return float(figure(*nested))
        return np.array([each(figure, *parts) for parts in zip(*nested, strict=True)])

    def products(xs, ys):
        if not xs:
            return 0
        mean_x, mean_y = statistics.mean(xs), statistics.mean(ys)
        return sum((x - mean_x) * (y - mean_y) for x, y in zip(xs, ys, strict=True))

    return Sums(
        users=each(len, outcomes),
        total=each(sum, outcomes),
        scatter=each(products, outcomes, outcomes),
        nonzero=each(np.count_nonzero, outcomes),
        paired=paired
        and PairedSums(
            total=each(sum, paired),
            scatter=each(products, paired, paired),
            cross=each(products, paired, outcomes),
        ),
    )
