"""The normal-mixture e-value of a z-score, and the confidence sequences that invert it."""

import math
from collections.abc import Sequence

from trackstop.inference.lift import Lift

SCALES = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6)
"""Each r makes the boundary tight near n = 10 r, so their mixture needs no guess at the sample size."""


def log_e_value(z_squared: float, size: float, scales: Sequence[float] = SCALES) -> float:
    """ln of the mean over r of (1 + n/r)^(−1/2) · exp(z² n/(2(n + r)))."""
    terms = [(z_squared * size / (size + r) - math.log1p(size / r)) / 2 for r in scales]
    top = max(terms)
    return top + math.log(sum([math.exp(term - top) for term in terms]) / len(terms))


def critical_z_squared(log_level: float, size: float, scales: Sequence[float] = SCALES) -> float:
    """The z² at which the log e-value reaches `log_level`, which is above 0."""
    level = log_level + math.log(len(scales))
    lines = [(size / (size + r) / 2, level + math.log1p(size / r) / 2) for r in scales]
    # One scale alone reaches the level here. The function is convex, so Newton's steps fall to the root.
    z_squared = min([offset / slope for slope, offset in lines])
    for _ in range(50):
        total = derivative = 0.0
        for slope, offset in lines:
            term = math.exp(slope * z_squared - offset)
            total += term
            derivative += term * slope
        step = math.log(total) * total / derivative
        z_squared -= step
        if step < 1e-6 * z_squared:  # The error left goes with the square of this.
            break
    return z_squared


def interval(lift: Lift, z_squared: float, reach: float = 0.0) -> tuple[float, float]:
    """The lifts g with (D − g)² ≤ z²·(variance + |D − g|·reach), where `reach` is the cap's term."""
    lean = z_squared * reach / 2
    radius = lean + math.sqrt(lean * lean + z_squared * lift.variance)
    return lift.value - radius, lift.value + radius


def relative_interval(lift: Lift, z_squared: float, reach: float = 0.0) -> tuple[float, float] | None:
    """Fieller's interval for lift/|baseline|: the ratios ρ that `interval` keeps when D − ρ·B is tested.

    None while the baseline may be 0, which leaves the ratio unbounded.
    """
    baseline, covariance = abs(lift.baseline), math.copysign(1, lift.baseline) * lift.covariance
    a = baseline**2 - z_squared * lift.baseline_variance
    if a <= 0:
        return None

    def end(side: int) -> float:
        lean = side * z_squared * reach
        b = (lift.value + lean / 2) * baseline - z_squared * covariance
        c = lift.value * (lift.value + lean) - z_squared * lift.variance
        return (b + side * math.sqrt(max(b * b - a * c, 0))) / a

    return end(-1), end(1)
