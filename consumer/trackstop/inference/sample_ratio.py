"""An anytime-valid check that users reach the arms with the probabilities of their own epochs."""

import math
from dataclasses import dataclass

import numpy as np

from trackstop.model.sums import Floats

FALSE_ALARM = 0.001
"""The chance that a sound experiment ever raises the alarm."""

_TILTS = np.outer([-1, 1], 4 * 0.5 ** np.arange(12)).ravel()
"""Shifts of an arm's log-odds, from 0.2% to all but a total loss."""
_WORTH_A_LOOK = 2.5
"""Below this z-score the e-value is taken as 0, which is valid and spares nearly every call the work."""


@dataclass(frozen=True, kw_only=True)
class Mismatch:
    arm: int
    segment: int | None
    """None when it is the arm as a whole."""
    users: float
    expected: float


def find_mismatch(users: Floats, probabilities: Floats) -> Mismatch | None:
    """Both arrays are [E, A, J]. Users of an arm with probability 0 are left out.

    For an arm with n of N users at probability p, exp(θn)/(1 − p + p·e^θ)^N has mean 1 however p was chosen
    from the past. The e-value is its product over epochs, averaged over θ and the arms. Half of the weight is
    on whole arms, and half on single segments, where a broken client usually shows first.
    """
    users = users * (probabilities > 0)
    everyone = users.sum(axis=1, keepdims=True)
    expected = everyone * probabilities
    variance = _with_whole_arms((expected * (1 - probabilities)).sum(axis=0))
    seen, due = _with_whole_arms(users.sum(axis=0)), _with_whole_arms(expected.sum(axis=0))
    z = (seen - due) / np.sqrt(np.maximum(variance, 1e-9))
    suspects = np.flatnonzero(np.abs(z).max(axis=1) > _WORTH_A_LOOK)
    if not len(suspects):
        return None

    arms, segments = users.shape[1:]
    growth = np.log1p(probabilities[:, suspects, :, None] * np.expm1(_TILTS))
    normaliser = _with_whole_arms(np.einsum("ej,eajt->ajt", everyone[:, 0], growth))
    log_terms = seen[suspects, :, None] * _TILTS - normaliser - math.log(2 * arms * len(_TILTS))
    log_terms[:, :-1] -= math.log(segments)
    if np.logaddexp.reduce(log_terms, axis=None) < -math.log(FALSE_ALARM):
        return None

    # Users get lost far more often than invented, so name the arm that is furthest short.
    arm, segment = divmod(int(z.argmin()), segments + 1)
    return Mismatch(
        arm=arm,
        segment=segment if segment < segments > 1 else None,
        users=float(seen[arm, segment]),
        expected=float(due[arm, segment]),
    )


def _with_whole_arms(by_segment: Floats) -> Floats:
    """[A, J, ...] to [A, J + 1, ...], with the sum over segments last."""
    return np.concatenate([by_segment, by_segment.sum(axis=1, keepdims=True)], axis=1)
