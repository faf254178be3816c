"""The boundaries that turn a gain into verdicts: the confidence sequence, the triangle, and the race of arms.

Each judges one gain, for the planner, and arrays of them, for a forecast. The planner's form stays in plain
floats, which are much faster for one number.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from trackstop.inference import sequences
from trackstop.inference.triangle import Triangle, triangle
from trackstop.model.report import Verdict
from trackstop.model.sums import Floats

Flags = NDArray[np.bool_]

_LOG_SIZES = np.linspace(-5, 75, 161)


@dataclass(frozen=True, slots=True, kw_only=True)
class Gain:
    """An estimate between two hypotheses, 0 and the margin. One whose variance is 0 cannot be tested yet."""

    value: float
    margin: float
    size: float
    """As `Lift.size`."""
    variance_at_zero: float
    variance_at_margin: float


class Gains(NamedTuple):
    """Many of `Gain`, in arrays of one shape."""

    value: Floats
    margin: Floats
    size: Floats
    variance_at_zero: Floats
    variance_at_margin: Floats


class Point(NamedTuple):
    """A place in the triangle."""

    information: float
    score: float


class Growth(NamedTuple):
    """The factors by which the compared users must grow for a verdict. None where there is no telling."""

    likely: float | None = None
    at_most: float | None = None


class Boundary(Protocol):
    @property
    def lines(self) -> Triangle | None: ...

    @property
    def cautious(self) -> bool: ...

    def crossed(self, gains: Gains) -> tuple[Flags, Flags]:
        """Where `better` falls, and where `no_gain` does."""

    def log_risks(self, gain: Gain) -> dict[Verdict, float]:
        """For each verdict that is being tested, ln of a δ̂ that reaches δ exactly when the verdict falls."""

    def growth(self, gain: Gain) -> Growth: ...

    def distance(self, gain: Gain) -> float | None:
        """The gap that the allocation goes by, in standard errors. None if it cannot be told yet."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Mixture:
    """A verdict falls when the confidence sequence leaves out 0, or the margin."""

    delta: float
    multiplicity: float
    """What δ is divided by."""
    scales: Sequence[float] = sequences.SCALES
    lines: None = None
    cautious: bool = False

    @property
    def log_level(self) -> float:
        """ln of the e-value that a verdict needs."""
        return math.log(self.multiplicity) - math.log(self.delta)

    @property
    def least_z_squared(self) -> float:
        """Below this no verdict falls at any size, since no e-value is above exp(z²/2)."""
        return 2 * self.log_level

    def log_risks(self, gain: Gain) -> dict[Verdict, float]:
        return {verdict: self.log_risk(z, gain.size) for verdict, z in z_scores(gain).items()}

    def crossed(self, gains: Gains) -> tuple[Flags, Flags]:
        return (
            self.above_zero(gains.value, gains.variance_at_zero, gains.size),
            self.above_zero(gains.margin - gains.value, gains.variance_at_margin, gains.size),
        )

    def above_zero(self, values: Floats, variances: Floats, sizes: Floats) -> Flags:
        """Where the confidence sequence lies above 0."""
        above = (values > 0) & (variances > 0) & (values**2 >= self.least_z_squared * variances)
        critical = np.interp(np.log(sizes[above]), _LOG_SIZES, _critical_by_size(self))
        above[above] = values[above] ** 2 >= critical * variances[above]
        return above

    def log_risk(self, z: float, size: float) -> float:
        return min(math.log(self.multiplicity) - sequences.log_e_value(z * z, size, self.scales), 0.0)

    def critical_z_squared(self, size: float) -> float:
        return sequences.critical_z_squared(self.log_level, size, self.scales)

    def growth(self, gain: Gain) -> Growth:
        """If the estimate holds. One within a standard error of every line is mostly noise."""
        z_squared = max(z_scores(gain).values(), default=0.0) ** 2
        if z_squared < 1:
            return Growth()
        size_then = gain.size * max(self.critical_z_squared(gain.size) / z_squared, 1.0)
        return Growth(likely=self.critical_z_squared(size_then) / z_squared)

    def distance(self, gain: Gain) -> float | None:
        """A gap within its standard error is mostly noise, and must not draw all the traffic."""
        return max(*scores.values(), 1.0) if (scores := z_scores(gain)) else None


@lru_cache(maxsize=64)
def _critical_by_size(mixture: Mixture) -> Floats:
    return np.array([mixture.critical_z_squared(math.exp(size)) for size in _LOG_SIZES])


@dataclass(frozen=True, slots=True, kw_only=True)
class Triangular:
    """`better` falls at the upper line and `no_gain` at the lower. Each line has its own variance."""

    delta: float
    lines: Triangle
    cautious: bool = False
    """Both lines keep their error rates without the other's help."""

    @classmethod
    def of_goal(cls, delta: float, multiplicity: float, power: float) -> "Triangular":
        return cls(delta=delta, lines=triangle(delta / multiplicity, 1 - power))

    def log_risks(self, gain: Gain) -> dict[Verdict, float]:
        upper, lower = points(gain)
        # A line's error rate counts on the other line, which ends half of the paths that would reach it.
        level = math.log(self.delta * (2 if self.cautious or not (upper and lower) else 1))
        risks: dict[Verdict, float] = {}
        if upper:
            risks["better"] = min(
                level + self.lines.log_alpha_reached(*upper) - math.log(self.lines.alpha), 0.0
            )
        if lower:
            risks["no_gain"] = min(
                level + self.lines.log_beta_reached(*lower) - math.log(self.lines.beta), 0.0
            )
        return risks

    def crossed(self, gains: Gains) -> tuple[Flags, Flags]:
        (upper, has_upper), (lower, has_lower) = (
            _points(gains.value, gains.margin, variance)
            for variance in (gains.variance_at_zero, gains.variance_at_margin)
        )
        alone = np.where(self.cautious | ~(has_upper & has_lower), math.log(2), 0.0)
        return (
            has_upper & (alone + self.lines.log_alpha_reached(*upper) <= math.log(self.lines.alpha)),
            has_lower & (alone + self.lines.log_beta_reached(*lower) <= math.log(self.lines.beta)),
        )

    def growth(self, gain: Gain) -> Growth:
        point = min(filter(None, points(gain)), default=None)
        if point is None:
            return Growth()
        likely = self.lines.expected_information(
            self.lines.likely_gain(*point), information=point.information, score=point.score
        )
        return Growth(likely / point.information, self.lines.most_information / point.information)

    def distance(self, gain: Gain) -> float | None:
        """The margin. Gaps that follow the estimates cost more users."""
        variance = max(gain.variance_at_zero, gain.variance_at_margin)
        return gain.margin / math.sqrt(variance) if variance > 0 and gain.margin > 0 else None


@dataclass(frozen=True, slots=True, kw_only=True)
class Race:
    """Paulson's (1964) rule, by which an arm is beaten once −S > max(0, ln(rivals/2δ) − I/2)."""

    delta: float
    rivals: int

    @property
    def lead(self) -> float:
        """The score by which an arm must trail at an information of 0."""
        return math.log(self.rivals / (2 * self.delta))

    def log_risk(self, point: Point) -> float:
        if point.score > 0:
            return 0.0
        return min(math.log(self.rivals / 2) + point.score - point.information / 2, 0.0)

    def beaten(self, gains: Floats, margin: float, variances: Floats) -> Flags:
        """Where an arm with these `gains` over a rival is out."""
        (information, score), testable = _points(gains, margin, variances)
        return testable & (-score > np.maximum(self.lead - information / 2, 0))


def z_scores(gain: Gain) -> dict[Verdict, float]:
    """The z-score of each verdict that the estimate points to, and that the data is not too thin for."""
    scores: dict[Verdict, float] = {}
    if gain.variance_at_zero > 0:
        scores["better" if gain.value > 0 else "worse"] = abs(gain.value) / math.sqrt(gain.variance_at_zero)
    if gain.variance_at_margin > 0 and gain.margin > max(gain.value, 0):
        scores["no_gain"] = (gain.margin - gain.value) / math.sqrt(gain.variance_at_margin)
    return scores


def points(gain: Gain) -> tuple[Point | None, Point | None]:
    """Where the gain stands for the upper line, and for the lower. None for a line that is held back."""
    return _point(gain, gain.variance_at_zero), _point(gain, gain.variance_at_margin)


def _point(gain: Gain, variance: float) -> Point | None:
    information = gain.margin**2 / variance if variance > 0 else 0.0
    if not 0 < information < math.inf:
        return None
    return Point(information, gain.value * gain.margin / variance)


def _points(values: Floats, margin: Floats | float, variances: Floats) -> tuple[tuple[Floats, Floats], Flags]:
    """The information and the score, and where they can be tested."""
    scale = np.divide(margin, variances, out=np.zeros(variances.shape), where=variances > 0)
    return (margin * scale, values * scale), scale > 0
