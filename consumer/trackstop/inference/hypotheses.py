"""The variance with which a lift is tested against each hypothesis, and when the data is too thin to test.

A variance of 0 here means that the hypothesis cannot be tested yet.
"""

from trackstop.inference.lift import Lift
from trackstop.model.experiment import Metric

_OVERWHELMING = 10
"""The z-score needed against an arm with few outcomes, which may be rarer and larger than the other's, as at
a higher price. It comes when about 100 were due. Waiting for ever would protect an arm with none at all."""
MISSING_EVENTS = 50
"""Few events rule out a margin that would have brought this many more."""
_FEW_DENOMINATORS = 30
"""A ratio's variance rests on the users who have a denominator, however many others there are."""
_MOSTLY_NONZERO = 0.9
_MOST_SPREAD = 100
"""Non-zero outcomes whose mean square is this many times their squared mean are taken to have both signs."""


def reach(lift: Lift, metric: Metric) -> float:
    """cap/n, or 0 for a rate and a metric with no cap.

    Outcomes that have not come yet could close a gap, at a variance of up to the gap times this.
    """
    return 0.0 if metric.is_rate else lift.reach(metric.cap)


def variance_at_zero(lift: Lift, metric: Metric) -> float:
    """For the hypothesis that the arms are equal."""
    if lift.variance <= 0 or lift.denominators < _FEW_DENOMINATORS:
        return 0.0
    if lift.thin and not metric.is_rate and lift.value**2 < _OVERWHELMING**2 * lift.variance:
        return 0.0
    return lift.variance + abs(lift.value) * reach(lift, metric)


def can_rule_out(lift: Lift, metric: Metric, margin: float) -> bool:
    """An arm with hardly any outcomes says little of the variance that it would have at the margin."""
    if not lift.thin:
        return True
    missing = margin * lift.size / (lift.mass * lift.unit)
    return not metric.reducer.takes_values and missing >= MISSING_EVENTS


def variance_at(lift: Lift, metric: Metric, target: float, *, relative: bool, moved: bool) -> float:
    """For the hypothesis that the lift is `target`, which is a part of the baseline if `relative`.

    With `moved`, it is at least the variance that both arms would have if the hypothesis were true.
    """
    if not target or lift.denominators < _FEW_DENOMINATORS:
        return 0.0
    ratio, shift = (target / lift.baseline, 0.0) if relative else (0.0, target)
    variance = lift.variance_against(ratio) if lift.variance > 0 else 0.0
    if moved:
        if variance > 0 and not metric.cap:
            # Skewed outcomes vary less in a sample that has missed some large ones. A cap's term covers that.
            variance += max(lift.third_moment / lift.variance * (target - lift.value), 0.0)
        variance = max(variance, _with_means_moved(lift, metric, ratio, shift))
    elif variance <= 0:
        return 0.0
    return max(variance, 0.0) + abs(lift.value - target) * reach(lift, metric)


def _with_means_moved(lift: Lift, metric: Metric, ratio: float, shift: float) -> float:
    """The variance if the arm's mean were (1 + ratio) times the baseline's, plus `shift`.

    0 for outcomes whose variance does not follow their mean.
    """
    if not lift.is_mean:
        return 0.0
    base_noise, arm_noise, growth = lift.baseline_noise, lift.arm_noise, max(1 + ratio, 0.0)
    base, arm, shift = lift.baseline / lift.mass, (lift.baseline + lift.value) / lift.mass, shift / lift.mass
    overall = (base / base_noise + arm / arm_noise) / (1 / base_noise + 1 / arm_noise)
    spread = lift.pooled_variance / (base_noise + arm_noise)
    base = (base / base_noise + (arm - shift) / arm_noise) / (1 / base_noise + growth / arm_noise)
    base = max(base, 0.0, -shift)
    if metric.is_rate:
        base = min(base, 1.0, (1 - shift) / max(growth, 1.0))
        variances = [max(mean * (1 - mean), 0.0) for mean in (base, growth * base + shift)]
        # Segments and a covariate explain a part of the variance, at any mean.
        scale = 1.0 if lift.thin or not 0 < overall < 1 else min(spread / (overall * (1 - overall)), 1.0)
    else:
        variances = [base, growth * base + shift]
        scale = _dispersion(lift, metric, overall, spread)
    return scale * (growth**2 * variances[0] * base_noise + variances[1] * arm_noise)


def _dispersion(lift: Lift, metric: Metric, mean: float, variance: float) -> float:
    """φ, the variance over the mean, for outcomes that are never negative. 0 for others.

    Sums cannot show a sign. Counts have none, and an amount is taken to have none if it is often 0, as
    revenue is, and its other values are not spread far beyond their mean.
    """
    dispersion = variance / mean if mean > 0 else 0.0
    if not metric.reducer.takes_values:
        return max(dispersion, lift.unit) if lift.thin else dispersion
    often_zero = lift.nonzero_share < _MOSTLY_NONZERO
    one_sign = metric.per is not None or variance * lift.nonzero_share < _MOST_SPREAD * mean * mean
    return dispersion if often_zero and one_sign else 0.0
