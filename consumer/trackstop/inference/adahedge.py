"""AdaHedge (de Rooij, van Erven, Grünwald and Koolen, JMLR 2014), the learner of the paper's algorithms.

Experts run along the first axis, and any further axes hold independent learners.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trackstop.model.sums import Floats

_BARRED = 1e150
_NO_GAP = 1e-150


@dataclass(frozen=True)
class AdaHedge:
    losses: Floats
    """[experts, ...], each expert's total less the leader's."""
    gap: Floats
    """[...], the total by which the learner's losses have exceeded its mix losses."""
    log_experts: Floats
    weights: Floats
    """[experts, ...], what to play next."""

    @classmethod
    def start(cls, allowed: NDArray[np.bool_]) -> "AdaHedge":
        """Only the `allowed` experts ever get weight. Until a gap opens, it follows the leader."""
        experts = allowed.sum(0)
        log_experts = np.log(np.maximum(experts, 2))
        return cls(
            np.where(allowed, 0.0, _BARRED), np.full(experts.shape, _NO_GAP), log_experts, allowed / experts
        )

    def after(self, loss: Floats) -> "AdaHedge":
        losses = self.losses + loss
        least = losses.min(0)
        losses -= least
        rate = self.log_experts / self.gap
        # The leader's term was 1, so its weight is the inverse of the old sum.
        mix_loss = least - np.log(np.exp(-rate * losses).sum(0) * self.weights.max(0)) / rate
        gap = self.gap + np.maximum((self.weights * loss).sum(0) - mix_loss, 0)
        weights = np.exp(-self.log_experts / gap * losses)
        return AdaHedge(losses, gap, self.log_experts, weights / weights.sum(0))

    def only(self, learners: NDArray[np.intp]) -> "AdaHedge":
        """Those at these places of the last axis."""
        parts = (self.losses, self.gap, self.log_experts, self.weights)
        return AdaHedge(*(part.take(learners, -1) for part in parts))
