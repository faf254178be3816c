"""What `simulate` prints: many runs in a few figures."""

import numpy as np
from msgspec import Struct

from trackstop.model.units import DAY
from trackstop.simulation.runner import Summary


class Digest(Struct, frozen=True, kw_only=True):
    """A run that was given up counts with the users that it had by then."""

    mean_users: float
    error_rate: float
    """The share of runs with a false win, under `power`. Otherwise, with any wrong verdict."""
    decided_rate: float
    runs: int
    seed: int
    users_standard_error: float
    median_users: float
    users_90th_percentile: float
    arm_users: tuple[float, ...]
    """The mean for each arm."""
    win_rate: tuple[float, ...]
    """For each arm, the share of runs in which it got the verdict `better`."""
    ship_rate: tuple[float, ...]
    """For each arm, the share of runs that ship it. The control's is the share that ship nothing."""
    mean_days: float | None
    """Null without a daily traffic."""
    notes: tuple[str, ...]


def digest(summary: Summary, *, seed: int, notes: tuple[str, ...]) -> Digest:
    runs = summary.runs
    if undecided := [run.users for run in runs if not run.decided]:
        notes += (
            f"{len(undecided):,} of {len(runs):,} runs had no decision by {max(undecided):,} users. They "
            "count with that many, so a decision takes more users than shown.",
        )
    median, late = np.quantile([run.users for run in runs], (0.5, 0.9)).tolist()
    return Digest(
        mean_users=summary.mean_users,
        error_rate=summary.error_rate,
        decided_rate=summary.decided_rate,
        runs=len(runs),
        seed=seed,
        users_standard_error=summary.users_standard_error,
        median_users=median,
        users_90th_percentile=late,
        arm_users=tuple(np.mean([run.arm_users for run in runs], axis=0).tolist()),
        win_rate=summary.win_rates,
        ship_rate=summary.ship_rates,
        mean_days=float(np.mean([run.elapsed / DAY for run in runs])) or None,
        notes=notes,
    )
