"""One arm against a baseline arm on one metric: all that a boundary or an interval needs to know."""

import math

from msgspec import Struct

FEW_OUTCOMES = 10
"""Below this many non-zero outcomes, a sample variance is not to be trusted."""


class Lift(Struct, frozen=True, gc=False):
    """Sums run over segments with importances β, and over epochs with weights h that add up to H."""

    value: float
    """D, the arm's mean less the baseline's."""
    variance: float
    size: float
    """n = (Σ|β|)²/Σ(β²/H), the clock of the confidence sequence."""
    baseline: float
    """B, the baseline arm's mean over the same epochs. No covariate adjusts it."""
    baseline_variance: float
    covariance: float
    """Of D and B."""
    third_moment: float = 0.0
    """D's third central moment, as far as the epochs show it. 0 for a rate."""
    outcomes: float = math.inf
    """Of the arm that has fewer. One counts as far as it moves the lift, and fully where that is furthest."""
    pairs: float = 0.0
    """H, over all segments."""
    pooled_variance: float = 0.0
    """The variance of D if both arms' outcomes vary alike."""
    baseline_noise: float = 0.0
    """c₀ = Σ β²·(Σ h²/n₀)/H², which is 1/n₀ under a steady split."""
    arm_noise: float = 0.0
    """c_b, likewise."""
    mass: float = 1.0
    """Σ|β|"""
    is_mean: bool = True
    """No importance is negative, so B over `mass` is a mean of outcomes."""
    nonzero_share: float = 1.0
    """The part of the compared users whose outcome is not 0."""
    unit: float = 1.0
    """What an outcome of 1 adds to its user's value. In a ratio it is 1 over the denominator's mean."""
    denominators: float = math.inf
    """In a ratio, the effective number of users with a denominator, in the arm that has fewer."""
    unadjusted_variance: float | None = None
    """What `variance` would be without the covariate."""

    @property
    def thin(self) -> bool:
        return self.outcomes < FEW_OUTCOMES

    @property
    def baseline_may_be_zero(self) -> bool:
        """It is within three standard errors of 0."""
        return self.baseline**2 <= 9 * self.baseline_variance

    @property
    def relative(self) -> float | None:
        ratio = self.value / abs(self.baseline) if self.baseline else math.inf
        return ratio if math.isfinite(ratio) else None

    @property
    def standard_error(self) -> float | None:
        return math.sqrt(self.variance) if self.variance > 0 else None

    @property
    def variance_reduction(self) -> float | None:
        """The part of the variance that the covariate saved."""
        return 1 - self.variance / self.unadjusted_variance if self.unadjusted_variance else None

    def variance_against(self, ratio: float) -> float:
        """The variance of D − ratio × B. The two share the baseline's noise."""
        return self.variance + ratio * (ratio * self.baseline_variance - 2 * self.covariance)

    def reach(self, cap: float | None) -> float:
        """How far one user at the cap would move D, in the smaller arm: cap/n. 0 for no cap."""
        return cap * self.unit * max(self.baseline_noise, self.arm_noise) / self.mass if cap else 0.0
