"""The arms' true gains in the efficiency benchmark, on a rate of 5% with a margin of 5%."""

from dataclasses import dataclass

import numpy as np

from benchmarks.cells.with_power import gaining
from trackstop.simulation.trials.engine import Run, Trial
from trackstop.simulation.trials.runner import closely

RATE = MARGIN = 0.05
CASES = ("all tie", "one at the margin", "mixed")

_LAPLACE_SCALE = 0.7


def draw_gains(case: str, runs: int, arms: int, rng: np.random.Generator) -> np.ndarray:
    """[R, K], in margins."""
    if case == "mixed":
        return rng.laplace(0, _LAPLACE_SCALE, (runs, arms))
    gains = np.zeros((runs, arms))
    gains[:, 0] = case == "one at the margin"
    return gains


@dataclass(frozen=True)
class Drawn:
    """One run of a trial whose arms tie, with gains drawn for the case."""

    trial: Trial
    case: str

    def __call__(self, rng: np.random.Generator) -> Run:
        gains = draw_gains(self.case, 1, len(self.trial.experiment.arms) - 1, rng)[0]
        return closely(gaining(self.trial, *gains))(rng)
