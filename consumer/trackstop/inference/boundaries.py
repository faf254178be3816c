"""The boundaries that turn a gain into verdicts: the confidence sequence, the triangle, and the race of arms.

Each judges one gain, for the planner, and arrays of them, for a forecast. The planner's form stays in plain
floats, which are much faster for one number.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri

from trackstop.inference import sequences
from trackstop.model.report import Verdict
from trackstop.model.sums import Floats

# The triangular test: Lorden's (1976) two likelihood ratios, which Whitehead draws as a triangle.
#
# A gain D with standard error σ, tested against a margin m, has the information I = (m/σ)² and the score S =
# D·m/σ². As users come, S is a Brownian motion in the time I. Its drift is the true gain in margins, which
# every `gain` here is measured in.

_Numbers = TypeVar("_Numbers", float, Floats)

_MOST_ERROR = 0.45
"""At an error rate of one half, a line would start at 0. A looser rate is tested at this one."""
_REFLECTIONS = 16
_NORMAL_NODES, _NORMAL_WEIGHTS = hermegauss(96)
_NODES, _WEIGHTS = leggauss(48)


@dataclass(frozen=True, slots=True, kw_only=True)
class Triangle:
    """The two lines. `triangle` builds them from the error rates."""

    alpha: float
    """The chance of the upper line at a gain of 0."""
    beta: float
    """The chance of the lower line at a gain of one margin."""
    pivot: float
    """The gain at which both lines are equally likely."""

    def upper(self, information: float) -> float:
        return -math.log(2 * self.alpha) / self.pivot + self.upper_slope * information

    def lower(self, information: float) -> float:
        return math.log(2 * self.beta) / (1 - self.pivot) + self.lower_slope * information

    def middle(self, information: float) -> float:
        return (self.upper(information) + self.lower(information)) / 2

    @property
    def upper_slope(self) -> float:
        return self.pivot / 2

    @property
    def lower_slope(self) -> float:
        return (1 + self.pivot) / 2

    @property
    def most_information(self) -> float:
        """Where the lines meet, so that no test goes on."""
        return 2 * (self.upper(0) - self.lower(0))

    @property
    def fixed_information(self) -> float:
        """What one look needs for the same error rates."""
        return float(ndtri(self.alpha) + ndtri(self.beta)) ** 2

    def log_alpha_reached(self, information: _Numbers, score: _Numbers) -> _Numbers:
        """ln of the α whose upper line, at this pivot, passes through the point."""
        return -math.log(2) - self.pivot * (score - self.upper_slope * information)

    def log_beta_reached(self, information: _Numbers, score: _Numbers) -> _Numbers:
        """ln of the β whose lower line, at this pivot, passes through the point."""
        return -math.log(2) - (1 - self.pivot) * (self.lower_slope * information - score)

    def likely_gain(self, information: float, score: float) -> float:
        """An early estimate is drawn to the pivot, where the test is longest."""
        return (score + self.pivot) / (information + 1)

    def chance_of_upper(self, gain: float) -> float:
        """The chance that the test ends at the upper line.

        Given where S would be when the lines meet, the triangle is a strip and S has a constant drift.
        """
        above, below, end = self.upper(0), -self.lower(0), self.most_information
        pull = 2 * (_NORMAL_NODES * math.sqrt(end) + gain * end - self.upper(end)) / end
        size = np.maximum(np.abs(pull), 1e-12)
        chances = (
            np.exp(np.minimum(pull, 0) * above) * np.expm1(-size * below) / np.expm1(-size * (above + below))
        )
        return float(chances @ _NORMAL_WEIGHTS / _NORMAL_WEIGHTS.sum())

    def expected_information(self, gain: float, *, information: float = 0.0, score: float = 0.0) -> float:
        """The mean information at the verdict, for a test that has come to this point."""
        above, below = self.upper(information) - score, score - self.lower(information)
        if min(above, below) <= 0:
            return information
        # Far from the pivot the test ends early, and that is where the nodes are needed.
        horizon = self.most_information - information
        for distance, speed in ((above, gain - self.upper_slope), (below, self.lower_slope - gain)):
            if speed > 0:
                horizon = min(horizon, ((3 + math.sqrt(9 + speed * distance)) / speed) ** 2)
        times = horizon * (_NODES + 1) / 2
        by_upper, by_lower = self.chances_within(times, gain, above=above, below=below)
        return information + horizon * float((1 - by_upper - by_lower).clip(0) @ _WEIGHTS) / 2

    def chances_within(
        self, further: Floats | float, gain: float, *, above: Floats | float, below: Floats | float
    ) -> tuple[Floats, Floats]:
        """The chances of ending at the upper line, and at the lower, within `further` information.

        The lines are now `above` and `below` away from S. The arrays broadcast.
        """
        rise, fall = self.upper_slope - gain, gain - self.lower_slope
        return _first_passage(further, above, rise, below, fall), _first_passage(
            further, below, fall, above, rise
        )

    def chance_of_upper_within(self, further: float, gain: float, *, above: Floats, below: Floats) -> Floats:
        """The first of `chances_within` alone."""
        return _first_passage(further, above, self.upper_slope - gain, below, gain - self.lower_slope)


@lru_cache(maxsize=1_024)
def triangle(alpha: float, beta: float) -> Triangle:
    """The lines whose error rates are exactly `alpha` and `beta`."""
    alpha, beta = min(alpha, _MOST_ERROR), min(beta, _MOST_ERROR)
    low, high = 0.0, 1.0
    for _ in range(44):
        lines = Triangle(alpha=alpha, beta=beta, pivot=(low + high) / 2)
        if lines.chance_of_upper(lines.pivot) < 0.5:
            low = lines.pivot
        else:
            high = lines.pivot
    return lines


def _first_passage(
    time: Floats | float, near: Floats | float, near_slope: float, far: Floats | float, far_slope: float
) -> Floats:
    """The chance that Brownian motion meets near + near_slope·t within `time`, before −far − far_slope·t.

    The method of images (Anderson, 1960): the start is reflected in each line in turn.
    """
    width = np.asarray(near + far)
    # The series is slow where the lines meet. By this time, all but 1e-8 of the paths have ended.
    time = np.minimum(time, 4 * width**2 / (1 - 4 * width * (near_slope + far_slope)))[..., None]
    count = np.arange(_REFLECTIONS)
    rounds, odd = (count + 1) // 2, count % 2
    near, width = np.asarray(near)[..., None], width[..., None]
    distance = 2 * rounds * width + (1 - 2 * odd) * near
    source = distance - near
    log_weight = source * near_slope - (near_slope + far_slope) * (distance**2 - near**2) / (2 * width)
    root, drift = np.sqrt(time), near_slope * time
    direct = np.exp(log_weight + log_ndtr(-(distance + drift) / root))
    returned = np.exp(log_weight - 2 * near_slope * distance + log_ndtr((drift - distance) / root))
    chance: Floats = (direct + returned) @ (1.0 - 2 * odd)
    return chance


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
