"""What `simulate` prints: many runs in a few figures."""

import numpy as np
from msgspec import Struct

from trackstop.simulation.runner import Summary


class Digest(Struct, frozen=True, kw_only=True):
    """A run that was given up counts with the users that it had by then."""

    mean_users: float
    error_rate: float
    """The share of runs with any wrong verdict."""
    decided_rate: float
    runs: int
    seed: int
    users_standard_error: float
    median_users: float
    users_90th_percentile: float
    arm_users: tuple[float, ...]
    """The mean for each arm."""
    notes: tuple[str, ...]


def digest(summary: Summary, *, seed: int, notes: tuple[str, ...]) -> Digest:
    outcomes = summary.outcomes
    if undecided := [outcome.users for outcome in outcomes if not outcome.decided]:
        notes += (
            f"{len(undecided):,} of {len(outcomes):,} runs had no decision by {max(undecided):,} users. They "
            "count with that many, so a decision takes more users than shown.",
        )
    median, late = np.quantile([outcome.users for outcome in outcomes], (0.5, 0.9)).tolist()
    return Digest(
        mean_users=summary.mean_users,
        error_rate=summary.error_rate,
        decided_rate=summary.decided_rate,
        runs=len(outcomes),
        seed=seed,
        users_standard_error=summary.users_standard_error,
        median_users=median,
        users_90th_percentile=late,
        arm_users=tuple(np.mean([outcome.arm_users for outcome in outcomes], axis=0).tolist()),
        notes=notes,
    )
