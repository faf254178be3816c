"""Whether the figure for the gain covers, and is too high about half the time, once everyone is mature."""

import sys
from dataclasses import dataclass

import numpy as np

from benchmarks import study
from benchmarks.study import Checks, experiment_with, print_header, print_row, wanted
from trackstop.model.counts import Counts, MetricCounts
from trackstop.model.report import ArmReport
from trackstop.model.sums import Sums
from trackstop.planner import lifecycle
from trackstop.planner.step import report_of, step
from trackstop.simulation.workers import in_parallel

RATE = MARGIN = 0.05
LEVEL = 0.9

_TOO_HIGH = (0.47, 0.54)
"""The range in a Gaussian model. The later users' weight depends on when the test ended, so it is not ½."""
_USERS_A_LOOK = 2_500
"""In each arm. A fixed test needs 38 such batches."""


@dataclass(frozen=True)
class Outcome:
    arm: ArmReport
    lift: float
    relative_lift: float
    """The true ones, among the users who came."""


@dataclass(frozen=True, kw_only=True)
class Maturing:
    """One experiment with an even split, reported after the users of its last window have matured."""

    margins: float
    window: int
    """In looks. So many batches are still young at the verdict."""
    early: float = 1.0
    """The first users convert so many times as often. The excess halves every ten looks."""

    def __call__(self, rng: np.random.Generator) -> Outcome:
        experiment = experiment_with(1, margin=f"{MARGIN:.0%}", power=0.8, external=True)
        history, gain = lifecycle.start(experiment, now=0, by="benchmark"), self.margins * MARGIN
        rates = RATE * (1 + (self.early - 1) * 0.5 ** (np.arange(500) / 10))
        totals = rng.binomial(_USERS_A_LOOK, np.outer(rates, [1, 1 + gain])).astype(float)
        looks = 0
        while not history.decided:
            looks += 1
            history = step(history, _counts(totals[:looks]), looks).history
        looks += self.window
        arm = report_of(history, _counts(totals[:looks]), looks).arms["arm 1"]
        return Outcome(arm, gain * float(rates[:looks].mean()), gain)


def _counts(totals: np.ndarray) -> Counts:
    """Each batch is compared within itself."""
    total = totals[..., None]
    sums = Sums.from_squares(
        users=np.full_like(total, _USERS_A_LOOK), total=total, squares=total, nonzero=total
    )
    return Counts(epochs=np.arange(len(total)), goal=MetricCounts(everyone=sums, mature=sums))


CELLS = {
    "a tie, long window": Maturing(margins=0, window=38),
    "half the margin, long window": Maturing(margins=0.5, window=38),
    "the margin, long window": Maturing(margins=1, window=38),
    "the margin, short window": Maturing(margins=1, window=5),
    "twice the margin, long window, early users convert 3 times as often": Maturing(
        margins=2, window=38, early=3
    ),
}


def _holds(interval: tuple[float, float] | None, value: float | None) -> bool:
    return interval is not None and value is not None and interval[0] <= value <= interval[1]


def main() -> int:
    given, checks = study.options(__doc__).parse_args(), Checks()
    print_header(
        "true gain",
        "90% interval covers",
        "relative interval covers",
        "too high",
        "wins whose interval has 0",
    )
    for number, (name, cell) in enumerate(CELLS.items()):
        if not wanted(name, given):
            continue
        runs = in_parallel(cell, runs=given.runs, seed=100 * given.seed + number, workers=given.workers)
        arms = [run.arm for run in runs]
        inside = all(
            _holds(arm.interval, arm.expected_lift)
            and _holds(arm.relative_interval, arm.expected_relative_lift)
            for arm in arms
        )
        high = [run.arm.expected_lift > run.lift for run in runs]
        checks.at_least(name, high, _TOO_HIGH[0])
        wins = [_holds(arm.interval, 0) for arm in arms if arm.verdict == "better"]
        print_row(
            [
                checks.require(f"{name}, inside its interval", inside, name),
                checks.at_least(name, (_holds(run.arm.interval, run.lift) for run in runs), LEVEL),
                checks.at_least(
                    name, (_holds(run.arm.relative_interval, run.relative_lift) for run in runs), LEVEL
                ),
                checks.at_most(name, high, _TOO_HIGH[1]),
                study.rate_of(wins) if wins else "–",
            ]
        )
    return checks.exit_status()


if __name__ == "__main__":
    sys.exit(main())
