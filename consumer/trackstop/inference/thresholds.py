"""Stopping thresholds β(t, δ) for the GLR, and their inverses. Every risk is a natural logarithm.

`stylised` is the paper's ln((1 + ln t)/δ). `proven` is Proposition 21 of Kaufmann and Koolen, "Mixture
Martingales Revisited" (JMLR 2021), with rank 2J and 2^K answers. `arms` counts the control.
"""

import math

from trackstop.model.experiment import Threshold

_LN_ZETA = math.log(math.pi**2 / 3)
_LN_LN = math.log(math.log(1.5))
_KNEE = 1 / math.log(1.5)


def threshold(kind: Threshold, t: float, log_delta: float, *, arms: int, segments: int) -> float:
    if kind == "stylised":
        return _stylised_time_penalty(t) - log_delta
    rank = 2 * segments
    return _proven_time_penalty(t, rank) + rank * calibration((_log_wrong_answers(arms) - log_delta) / rank)


def log_risk(kind: Threshold, t: float, statistic: float, *, arms: int, segments: int) -> float:
    """ln δ̂: the least δ whose threshold the statistic has reached after t users, and at most 1."""
    if kind == "stylised":
        return min(0.0, _stylised_time_penalty(t) - statistic)
    rank = 2 * segments
    level = (statistic - _proven_time_penalty(t, rank)) / rank
    if level <= calibration(0.0):
        return 0.0
    return min(0.0, _log_wrong_answers(arms) - rank * (_h(2 * _g_inverse(level / 2) - _LN_ZETA) - 1))


def users_to_cross(
    kind: Threshold, characteristic_time: float, log_delta: float, *, arms: int, segments: int
) -> float:
    """The paper's practical bound: the t that solves t = T*·β(t, δ)."""
    users = characteristic_time
    for _ in range(20):  # β grows like ln ln t, so each round gains a digit or two.
        users = characteristic_time * threshold(kind, users, log_delta, arms=arms, segments=segments)
    return users


def calibration(x: float) -> float:
    """Kaufmann and Koolen's C(x) for exponential families, which is x + O(ln x)."""
    return 2 * _g((_h_inverse(1 + x) + _LN_ZETA) / 2)


def _stylised_time_penalty(t: float) -> float:
    return math.log1p(math.log(max(t, 1.0)))


def _proven_time_penalty(t: float, rank: int) -> float:
    return 3 * rank * math.log1p(math.log(max(t, rank) / rank))


def _log_wrong_answers(arms: int) -> float:
    return math.log(2 ** (arms - 1) - 1)


def _h(u: float) -> float:
    return u - math.log(u)


def _h_inverse(x: float) -> float:
    """On u ≥ 1. Lambert's W would need exp(−x), which underflows for the risks that matter here."""
    if x <= 1:
        return 1.0
    u = x + math.log(2 * x)  # Above the root of a convex function, so Newton's steps fall to it.
    for _ in range(60):
        step = (_h(u) - x) * u / (u - 1)
        u -= step
        if step <= 1e-15 * u:
            break
    return u


def _g(x: float) -> float:
    if x < _h(_KNEE):
        return 1.5 * (x - _LN_LN)
    u = _h_inverse(x)
    return u * math.exp(1 / u)


def _g_inverse(y: float) -> float:
    if y < 1.5 * _KNEE:
        return y / 1.5 + _LN_LN
    u = y  # Solve u·exp(1/u) = y, again from above.
    for _ in range(60):
        step = (u - y * math.exp(-1 / u)) / (1 - 1 / u)
        u -= step
        if step <= 1e-15 * u:
            break
    return _h(u)
