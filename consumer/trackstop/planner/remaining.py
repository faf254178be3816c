"""Estimates the users and the time still needed, if the lifts and the traffic stay as they are."""

import math
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from trackstop.inference import shares
from trackstop.inference.gaussian_oracle import solve_gaussian
from trackstop.model.counts import Counts
from trackstop.model.units import DAY, SECOND, Micros
from trackstop.planner.history import History
from trackstop.planner.methods.evidence import Estimate

_OUT_OF_SIGHT = 1e15


def users_needed(history: History, counts: Counts, estimates: Sequence[Estimate]) -> int | None:
    """Further users to enrol. None while some open arm may as well tie with the control."""
    if history.decided:
        return 0
    open_arms, needs = history.open_arms, []
    if history.state == "stopped" or not open_arms:
        return None
    for arm in open_arms:
        estimate = estimates[arm - 1]
        if estimate.pairs_needed is None:
            return None
        needs.append(max(estimate.pairs_needed - estimate.pairs, 1e-9))
    split = history.experiment.split
    if split is None and history.experiment.external:
        split = tuple(counts.users.sum(axis=(0, 2)) / counts.users.sum())
    if split is None:
        # With unit variances, an arm at a gap of 1/√need reaches a GLR of 1/2 after `need` pairs.
        gaps, one = np.array(needs) ** -0.5, np.ones(1)
        users = (
            solve_gaussian(gaps, np.ones((len(needs) + 1, 1)), one, one, "agnostic").characteristic_time / 2
        )
    elif all(split[arm] for arm in open_arms):
        users = max(
            need * (1 / split[0] + 1 / split[arm]) for arm, need in zip(open_arms, needs, strict=True)
        )
    else:
        return None
    users -= counts.users.sum() - counts.mature_users.sum()
    return max(round(users), 0) if users < _OUT_OF_SIGHT else None


def seconds_needed(
    history: History, counts: Counts, users: int | None, *, awaited_cycle: Micros | None
) -> float | None:
    """To enrol `users`, see them mature, and finish the first cycle."""
    experiment = history.experiment
    if history.decided:
        return 0.0
    rate = _users_per_second(history, counts)
    if users is None or not rate or history.state != "running":
        return None
    seconds = users / rate + experiment.wait / SECOND
    if awaited_cycle and counts.arrivals:
        seconds = max(seconds, (awaited_cycle - shares.span(counts.arrivals)) / SECOND)
    return float(math.ceil(seconds))


def _users_per_second(history: History, counts: Counts) -> float | None:
    """Over up to a week of mature traffic, or over the latest epochs until there is a day of it."""
    arrivals = counts.arrivals
    if arrivals and (span := min(shares.span(arrivals), 7 * DAY) // DAY * DAY):
        end = min(arrivals.slices[-1] + 1, arrivals.complete_until // arrivals.width)
        recent = (arrivals.slices < end) & (arrivals.slices >= end - span // arrivals.width)
        return float(arrivals.users[recent].sum()) * SECOND / span
    last = history.epochs[-1]
    # The first epoch may have waited long for any traffic.
    run = list(takewhile(lambda epoch: epoch.enrols and epoch.users, reversed(history.epochs)))
    since = next((epoch for epoch in run if 2 * epoch.users <= last.users), run[-1] if run else last)
    elapsed = last.started_at - since.started_at
    return (last.users - since.users) * SECOND / elapsed if elapsed else None
