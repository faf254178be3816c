"""The estimate and the interval after a triangular test, by the stagewise ordering (Tsiatis et al., 1984).

A test that stops on success overstates the gain. P(g) is the chance, at a true gain g, of a result at least
as good as the one seen: an earlier end at the upper line, or a higher score at the last look. The interval's
ends and the median-unbiased estimate are where P is α, 1 − α and ½. Gains are in margins.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtr, ndtri

from trackstop.inference.boundaries import Point, Triangle
from trackstop.model.sums import Floats

_NODES, _WEIGHTS = leggauss(32)
_DEVIATIONS = 6.0
"""A normal law is integrated to this many standard deviations."""
_IMAGES = np.arange(-6, 7)
_MOST_STEPS = 40


class Estimate(NamedTuple):
    low: float
    median: float
    high: float


def estimate(lines: Triangle, end: Point, *, first: float, previous: float) -> Estimate:
    """The test was watched from the information `first` to `previous`, and then found at `end`."""
    # Where the lines have all but met, no path is left to tell one result from another.
    previous = min(previous, 0.999 * end.information, 0.9 * lines.most_information)
    course = _Course(lines, end, first=min(first, previous), previous=previous)
    z = -float(ndtri(lines.alpha))
    return Estimate(course.gain_at(-z), course.gain_at(0.0), course.gain_at(z))


class Seen(NamedTuple):
    """A lift at one time, as in `Lift`."""

    value: float
    variance: float
    size: float


def with_later_users(at_end: Estimate, z: float, then: Seen, now: Seen) -> Estimate:
    """Combine a test's result, whose ends are where P is Φ(±z), with the users who have matured since.

    Φ⁻¹(P) is a fixed test's z-score plus a correction for the stop. The weighted sum of that and the later
    users' z-score is the present z-score plus ρ times the correction, where ρ is the correlation of the two
    lifts. So no lift of the later users is needed, and the result follows a lift that was weighted anew.
    The correction is known at three gains. It is taken as straight between them, and as level beyond.
    """
    error, earlier_error = math.sqrt(now.variance), math.sqrt(then.variance)
    correlation = min(min(then.size / now.size, 1.0) * earlier_error / error, 1.0)
    gains, scores = np.sort(at_end), np.array([-z, 0.0, z])
    corrections = correlation * (scores - (gains - then.value) / earlier_error)
    reached = (gains - now.value) / error + corrections
    return Estimate(*(now.value + error * (scores - np.interp(scores, reached, corrections))).tolist())


@dataclass(frozen=True)
class _Course:
    lines: Triangle
    end: Point
    first: float
    previous: float

    def gain_at(self, z: float) -> float:
        """The gain at which P is Φ(z). On that scale P is nearly a straight line, which secants follow."""
        error = 1 / math.sqrt(self.end.information)
        gain, slope = self.end.score / self.end.information + z * error, 1 / error
        low, high = -math.inf, math.inf
        miss = self._z_at(gain) - z
        for _ in range(_MOST_STEPS):
            if abs(miss) < 1e-4:
                break
            low, high = (gain, high) if miss < 0 else (low, gain)
            following = gain - miss / slope
            if not low < following < high:
                following = (low + high) / 2
            missed = self._z_at(following) - z
            if following == gain or not math.isfinite(following):
                break
            slope = max((missed - miss) / (following - gain), slope / 4)
            gain, miss = following, missed
        return gain

    def _z_at(self, gain: float) -> float:
        chance = self._ended_above(gain) + self._went_on_to_more(gain)
        return float(ndtri(min(max(chance, 1e-300), 1 - 1e-15)))

    def _ended_above(self, gain: float) -> float:
        """The chance of the upper line at the first look, or from then until the previous one."""
        upper, lower = self.lines.upper(self.first), self.lines.lower(self.first)
        at_once = float(ndtr((gain * self.first - upper) / math.sqrt(self.first)))
        if self.previous <= self.first:
            return at_once
        scores, masses = _normal_between(lower, upper, gain * self.first, self.first)
        later = self.lines.chance_of_upper_within(
            self.previous - self.first, gain, above=upper - scores, below=scores - lower
        )
        return at_once + float(masses @ later)

    def _went_on_to_more(self, gain: float) -> float:
        """The chance of being between the lines until the previous look, and at the end's score or above."""
        upper, lower = self.lines.upper(self.previous), self.lines.lower(self.previous)
        gap = self.end.information - self.previous
        needed = self.end.score - gain * gap
        lower = max(lower, min(needed - _DEVIATIONS * math.sqrt(gap), upper))
        scores, masses = _normal_between(lower, upper, gain * self.previous, self.previous)
        return float(masses @ (self._stayed_between(scores) * ndtr((scores - needed) / math.sqrt(gap))))

    def _stayed_between(self, scores: Floats) -> Floats | float:
        """The chance that a path with each of these scores at the previous look had met neither line.

        Given its ends, the path is a Brownian bridge, which a change of scale puts in a strip of width 1.
        """
        lines, first, span = self.lines, self.first, self.previous - self.first
        if span <= 0:
            return 1.0
        floors = lines.lower(first), lines.lower(self.previous)
        widths = lines.upper(first) - floors[0], lines.upper(self.previous) - floors[1]
        share = first / self.previous
        starts, masses = _normal_between(floors[0], lines.upper(first), scores * share, span * share)
        start = ((starts - floors[0]) / widths[0])[..., None]
        finish = ((scores - floors[1]) / widths[1])[:, None, None]
        rate = -2 * widths[0] * widths[1] / span
        kept = np.exp(rate * _IMAGES * (_IMAGES + finish - start))
        lost = np.exp(rate * (_IMAGES + start) * (_IMAGES + finish))
        stayed: Floats = (masses * (kept - lost).sum(axis=-1)).sum(axis=-1)
        return stayed


def _normal_between(low: float, high: float, mean: Floats | float, variance: float) -> tuple[Floats, Floats]:
    """Nodes and masses, along a new last axis, that integrate a normal law from `low` to `high`."""
    deviation, mean = math.sqrt(variance), np.asarray(mean)[..., None]
    start = np.clip(mean - _DEVIATIONS * deviation, low, high)
    half = (np.clip(mean + _DEVIATIONS * deviation, low, high) - start) / 2
    nodes = start + half * (_NODES + 1)
    density = np.exp(-((nodes - mean) ** 2) / (2 * variance)) / (deviation * math.sqrt(2 * math.pi))
    return nodes, half * _WEIGHTS * density
