"""The triangular test: Lorden's (1976) two likelihood ratios, which Whitehead draws as a triangle.

A gain D with standard error σ, tested against a margin m, has the information I = (m/σ)² and the score
S = D·m/σ². As users come, S is a Brownian motion in the time I. Its drift is the true gain in margins,
which every `gain` here is measured in.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy.special import log_ndtr, ndtri

from trackstop.model.sums import Floats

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
