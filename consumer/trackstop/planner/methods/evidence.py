"""What a method makes of the counts, in terms that the rest of the planner shares between methods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from trackstop.model.report import Verdict
from trackstop.model.sums import Floats
from trackstop.planner.history import History
from trackstop.planner.population import Population
from trackstop.planner.questions import Question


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
    question: Question | None = None
    """What the `epoch` method made the rest from."""

    @property
    def log_risk(self) -> float:
        return min(self.log_risks.values(), default=0.0)

    def log_risk_of(self, verdict: Verdict) -> float:
        """ln of the risk in recommending the arm, or else in leaving it out."""
        if verdict == "better":
            return self.log_risks.get("better", 0.0)
        return min(self.log_risks.get("worse", 0.0), self.log_risks.get("no_gain", 0.0))


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What the report tells of an arm beyond its verdict."""

    lift: float | None = None
    relative_lift: float | None = None
    error: float | None = None
    """The lift's standard error."""
    interval: tuple[float, float] | None = None
    relative_interval: tuple[float, float] | None = None
    level: float | None = None
    """The coverage of the intervals."""
    expected_lift: float | None = None
    expected_relative_lift: float | None = None
    """Only after a triangular test has ended."""
    variance_reduction: float | None = None
    pairs: float = 0.0
    """n₀n_b/(n₀ + n_b), over the users that were compared."""
    pairs_needed: float | None = None
    """The same for a verdict, if the estimate holds. None while the estimate is mostly noise."""
    pairs_at_most: float | None = None
    """The same for the lines of a triangular test to meet."""


@dataclass(frozen=True, slots=True)
class Allocation:
    arms: Floats
    """[A, J], P(arm | segment)."""
    segments: Floats | None = None
    """[J], P(segment), which only the active mode uses."""
    weights: Floats | None = None
    """[A, J], the oracle's weights, if later epochs will need them."""


class Method(Protocol):
    """Arms are numbered as in the experiment, so `evidence[arm - 1]` belongs to `arm`."""

    population: Population
    unmet: NDArray[np.bool_]
    """[K, J]: the segments in which an arm cannot be compared with the control yet."""
    importances: Floats
    """[K, J], as each arm's lift uses them."""

    @property
    def evidence(self) -> Sequence[Evidence]: ...

    def estimate(self, arm: int) -> Estimate: ...

    def allocate(
        self, history: History, batch: int, guardrails: Mapping[int, Sequence[Question | None]]
    ) -> Allocation | None:
        """The probabilities for the next `batch` users, or None for an even split.

        `guardrails` holds each live arm's open ones.
        """
