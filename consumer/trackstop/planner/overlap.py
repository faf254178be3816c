"""Explains a lift that is not the difference of the two means."""

import numpy as np

from trackstop.model.experiment import Experiment
from trackstop.planner import wording
from trackstop.planner.assessment import Assessment
from trackstop.planner.history import History
from trackstop.planner.methods.evidence import Estimate

_LITTLE = 0.25
"""Of the smaller arm's users, the part that must have a counterpart in the other arm."""
_ENOUGH_TO_TELL = 100
_ROUNDING = 1e-9


def overlap_warnings(history: History, assessment: Assessment) -> wording.Warnings:
    """The planner's own epochs always overlap enough, so only another system's are checked."""
    if history.experiment.method == "glr" or history.epochs[-1].probabilities is not None:
        return
    users = assessment.goal_comparison.cells.users
    totals, matched = users.sum(axis=(1, 2)), np.minimum(users[0], users[1:]).sum(axis=(1, 2))
    for arm, name in enumerate(history.experiment.arms[1:], start=1):
        smaller = min(totals[0], totals[arm])
        if smaller >= _ENOUGH_TO_TELL and matched[arm - 1] < _LITTLE * smaller:
            yield (
                "little_overlap",
                f"Arm {name!r} and the control hardly ran at the same time. Only users of one period and "
                f"segment are compared, so the lift rests on about {2 * matched[arm - 1]:,.0f} of their "
                f"{totals[0] + totals[arm]:,.0f} users. The means include the rest, and differ by whatever "
                "changed between the periods, so they can point the other way. Run the arms side by side.",
            )


def lift_note(
    experiment: Experiment, estimate: Estimate, *, control: float | None, arm: float | None
) -> str | None:
    """A sentence, if the means have the other sign than the lift or differ from it by a standard error."""
    if estimate.lift is None or control is None or arm is None:
        return None
    difference = arm - control
    apart = abs(difference - estimate.lift)
    if apart <= _ROUNDING * max(abs(control), abs(arm)):
        return None
    if difference * estimate.lift >= 0 and apart < (estimate.error or np.inf):
        return None
    adjusted = f", and allows for {experiment.metric.covariate!r}" if experiment.metric.covariate else ""
    shown = estimate.lift if estimate.expected_lift is None else estimate.expected_lift
    return (
        f"The means differ by {difference:+.3g} and the lift is {shown:+.3g}. The means mix times at "
        f"which the arms had different shares of the users. The lift compares users who came at the same "
        f"time{adjusted}, so go by the lift."
    )
