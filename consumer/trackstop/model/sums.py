"""The sums over the users of each cell, by name. Every array of one `Sums` has the same shape.

Second moments are taken about the cell's own mean, so a large mean cannot round a small spread away.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_ROUNDING = 1e-14
"""A sum of squared deviations below this part of the sum of squares is rounding error."""


@dataclass(frozen=True, kw_only=True, slots=True)
class PairedSums:
    """A second number x of the same users, beside their outcome y: a ratio's denominator, or a covariate."""

    total: Floats
    """Σx"""
    scatter: Floats
    """Σ(x − x̄)²"""
    cross: Floats
    """Σ(x − x̄)(y − ȳ)"""


@dataclass(frozen=True, kw_only=True, slots=True)
class Sums:
    """One metric's outcomes y, after its cap. An empty cell holds zeros."""

    users: Floats
    total: Floats
    """Σy"""
    scatter: Floats
    """Σ(y − ȳ)²"""
    nonzero: Floats
    """Users whose outcome is not 0."""
    paired: PairedSums | None = None
    """Present exactly if the metric has `per` or `covariate`. It never has both."""

    @classmethod
    def from_squares(cls, *, users: Floats, total: Floats, squares: Floats, nonzero: Floats) -> "Sums":
        """From Σy², for a source that has nothing more precise."""
        scatter = squares - total * (total / np.maximum(users, 1))
        scatter *= scatter > _ROUNDING * squares
        return cls(users=users, total=total, scatter=scatter, nonzero=nonzero)

    @property
    def mean(self) -> Floats:
        return self.total / np.maximum(self.users, 1)

    @property
    def squares(self) -> Floats:
        """Σy²"""
        return self.scatter + self.total * self.mean

    def map(self, change: Callable[[Floats], Floats]) -> "Sums":
        """Select, mask or reorder cells. To add cells together, use `merged`."""
        paired = self.paired and PairedSums(
            total=change(self.paired.total),
            scatter=change(self.paired.scatter),
            cross=change(self.paired.cross),
        )
        return Sums(
            users=change(self.users),
            total=change(self.total),
            scatter=change(self.scatter),
            nonzero=change(self.nonzero),
            paired=paired,
        )

    def merged(self, starts: Ints, axis: int = 0) -> "Sums":
        """Join runs of cells along `axis`, each from one of `starts` up to the next. The first start is 0."""

        def add(values: Floats) -> Floats:
            return np.add.reduceat(values, starts, axis=axis)

        users = add(self.users)
        lengths = np.diff(starts, append=self.users.shape[axis])

        def offsets(total: Floats) -> Floats:
            """Each cell's mean less its run's, and 0 where that is rounding error."""
            joined = (add(total) / np.maximum(users, 1)).repeat(lengths, axis=axis)
            offset = total / np.maximum(self.users, 1) - joined
            cleaned: Floats = offset * (np.abs(offset) > _ROUNDING * np.abs(joined))
            return cleaned

        dy, paired = offsets(self.total), None
        if self.paired is not None:
            dx = offsets(self.paired.total)
            paired = PairedSums(
                total=add(self.paired.total),
                scatter=add(self.paired.scatter + self.users * dx * dx),
                cross=add(self.paired.cross + self.users * dx * dy),
            )
        scatter = add(self.scatter + self.users * dy * dy)
        return Sums(
            users=users, total=add(self.total), scatter=scatter, nonzero=add(self.nonzero), paired=paired
        )

    def pooled(self, axis: int = 0) -> "Sums":
        """All cells along `axis` as one, without that axis."""
        joined = self.merged(np.zeros(1, np.int64), axis) if self.users.shape[axis] else self
        return joined.map(lambda values: values.sum(axis=axis))
