"""What a method makes of the counts, in terms that the rest of the planner shares between methods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from trackstop.model.report import Verdict
from trackstop.model.sums import Floats
from trackstop.planner.population import Population


@dataclass(frozen=True, slots=True)
class Evidence:
    """One arm against the control, by the present counts alone."""

    gain: float | None
    """The lift, with its sign turned so that more is better."""
    margin: float
    """In the metric's units."""
    log_risks: Mapping[Verdict, float]
    """ln of the smallest δ that gives each verdict that the estimate points to. Empty on thin data."""
    statistic: float = 0.0
    """The GLR or z²/2, which still ranks the arms while all their risks are 1."""

    @property
    def log_risk(self) -> float:
        return min(self.log_risks.values(), default=0.0)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What the report tells of an arm beyond its verdict."""

    lift: float | None = None
    relative_lift: float | None = None
    error: float | None = None
    """The lift's standard error."""
    interval: tuple[float, float] | None = None
    relative_interval: tuple[float, float] | None = None
    pairs: float = 0.0
    """n₀n_b/(n₀ + n_b), over the users that were compared."""
    pairs_needed: float | None = None
    """The same for a verdict, if the estimate holds. None while the estimate is mostly noise."""


@dataclass(frozen=True, slots=True)
class Allocation:
    arms: Floats
    """[A, J], P(arm | segment)."""
    segments: Floats | None = None
    """[J], P(segment), which only the active mode uses."""
    weights: Floats | None = None
    """[A, J], the oracle's weights, if later epochs will need them."""


class Method(Protocol):
    """Arms are numbered as in the experiment, so `findings[arm - 1]` belongs to `arm`."""

    population: Population
    findings: Sequence[Evidence]
    unmet: NDArray[np.bool_]
    """[K, J]: the segments in which an arm cannot be compared with the control yet."""
    importances: Floats
    """[K, J], as each arm's lift uses them."""

    def estimate(self, arm: int) -> Estimate: ...

    def allocate(self, open_arms: Sequence[int], batch: int) -> Allocation | None:
        """The probabilities for the next `batch` users, or None for an even split."""
