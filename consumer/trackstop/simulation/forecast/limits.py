"""The most users that an experiment can take, a fixed test's, and the limits that would cut it short.

The promised power rests on running that long. The chance of a false win does not.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from trackstop.model.counts import slice_width
from trackstop.model.experiment import Experiment, Margin
from trackstop.model.outcomes import SUM
from trackstop.model.sums import Floats
from trackstop.model.units import DAY, Micros, to_iso
from trackstop.planner.questions import race_of
from trackstop.simulation.forecast.measures import Measure, lines_of
from trackstop.simulation.forecast.paths import OUT_OF_SIGHT, needs_of, planned_split, starves_an_arm

_LEAST_MARGIN, _MOST_MARGIN = 1e-15, 1e15
_MOST_RELATIVE_MARGIN = 100.0


def opening_split(measures: Sequence[Measure], split: Floats | None) -> Floats:
    """[A], the fixed split, or the planner's while every comparison is open."""
    return planned_split(np.maximum(needs_of(measures).max(axis=0), 1e-300)) if split is None else split


def most_users(experiment: Experiment, measure: Measure, split: Floats) -> float:
    """The users by which every arm has its verdict on this metric. Infinite if there is no such number."""
    if measure.lines is None or not _is_in_sight(measure) or starves_an_arm(split):
        return math.inf
    users = max(measure.most_users(split), experiment.least_users_for(measure.metric) / split.min())
    if experiment.find == "best" and not measure.guards and len(split) > 2:
        two_noisiest = np.sort(measure.variances[1:] / split[1:])[-2:].sum()
        users = max(users, 2 * race_of(experiment).lead * two_noisiest / measure.size**2)
    return float(users)


def fixed_test_users(measure: Measure) -> float:
    return measure.fixed_test_users() if measure.lines and _is_in_sight(measure) else math.inf


def smallest_margin(goal: Measure, fits: Callable[[Measure], bool]) -> Margin | None:
    """The least margin, rounded up to three figures, with which the goal `fits`. None if none does.

    It is of the same kind as the experiment's own, and relative if that has none.
    """
    baseline = abs(float(goal.means[0]))
    relative = goal.margin.relative if goal.margin.size else baseline > 0
    low, high = _LEAST_MARGIN, _MOST_RELATIVE_MARGIN if relative else _MOST_MARGIN
    falls = (goal.metric.sign < 0) != goal.guards
    if goal.shape != "free" and (falls or goal.shape == "rate"):
        room = baseline if falls else 1 - baseline  # No arm can move further.
        high = min(high, room / (baseline or 1) if relative else room)

    def fits_at(size: float) -> bool:
        return fits(replace(goal, margin=Margin(size=size, relative=relative)))

    if high < low or not fits_at(high):
        return None
    while high > low * 1.0001:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if fits_at(middle) else (middle, high)
    unit = 10 ** (math.floor(math.log10(high)) - 2)
    return Margin(size=float(f"{math.ceil(high / unit) * unit:.3g}"), relative=relative)


def _is_in_sight(measure: Measure) -> bool:
    needs = needs_of([measure])
    return bool(needs.all() and needs.max() < OUT_OF_SIGHT)


_RAREST_RATE = 1e-4
_MOST_MARGINS = 2_000
"""A limit is not worth a warning if it is enough at this rate, or at a deviation of so many margins."""
_DISTANT = 180 * DAY
_ASK_PLAN = "`trackstop plan` shows how many users and days the test can take."


def without_means(experiment: Experiment, now: Micros) -> Iterator[str]:
    """What the experiment alone can tell: the traffic for which its limits are enough."""
    if experiment.power is None:
        return
    if experiment.max_users is not None and (shortfall := _shortfall(experiment, experiment.max_users)):
        yield (
            f"max_users = {experiment.max_users:,} {shortfall}. A test that is cut short has less power than "
            f"{experiment.power:g}. {_ASK_PLAN}"
        )
    if experiment.deadline is not None and experiment.deadline - now < _DISTANT:
        days = (experiment.deadline - now - experiment.wait) / DAY
        yield (
            f"The deadline, {to_iso(experiment.deadline)}, leaves {max(days, 0):,.1f} days to enrol users "
            "who mature in time. A test that is cut short has less power than "
            f"{experiment.power:g}. {_ASK_PLAN}"
        )


def within_cycle(experiment: Experiment, now: Micros, daily_users: float | None = None) -> Iterator[str]:
    """For a limit that comes before the first cycle is whole. Without `daily_users`, for one that may."""
    if experiment.cycle is None:
        return
    length, limit = experiment.cycle + slice_width(experiment), experiment.max_users
    if limit is not None and (daily_users is None or daily_users * length > limit * DAY):
        pace = f" if over {limit * DAY / length:,.0f} users a day are enrolled" if daily_users is None else ""
        yield (
            f"max_users = {limit:,} is reached before one whole cycle{pace}. The verdict then rests on "
            "a part of the cycle, and may not hold for the rest. Raise max_users, or lower traffic."
        )
    if experiment.deadline is not None and experiment.deadline < now + length + experiment.wait:
        yield (
            f"The deadline, {to_iso(experiment.deadline)}, comes before a cycle that starts now is mature. "
            "No verdict falls without a whole cycle, unless enrolment has ended."
        )


def at_limit(
    experiment: Experiment, limit: str, users: float, *, most: float, goal_most: float
) -> Iterator[str]:
    """`limit` names what allows only `users`. The test can take `most` users, and its goal `goal_most`."""
    lines = lines_of(experiment, experiment.metric)
    if users >= most or not math.isfinite(most):
        return
    sentence = (
        f"{limit} cuts the test short: it allows {users:,.0f} users, and the test can take {most:,.0f}."
    )
    if lines is not None and users < goal_most:
        information = max(lines.most_information * users / goal_most, 1e-9)
        power, _ = lines.chances_within(information, 1.0, above=lines.upper(0), below=-lines.lower(0))
        event = (
            "A harmless arm then passes" if experiment.no_harm else "An arm that gains the margin then wins"
        )
        sentence += (
            f" {event} with a chance of at most {max(float(power), 0):.2f}, "
            f"where the power is {experiment.power:g}."
        )
    yield sentence


def _shortfall(experiment: Experiment, users: int) -> str | None:
    """For which outcomes the users are too few, or None if for none."""
    metric, margin, arms = experiment.metric, experiment.margin, len(experiment.arms)
    lines = lines_of(experiment, metric)
    assert lines is not None
    split = np.ones(arms) / arms if experiment.external else planned_split(np.ones(arms - 1))
    if experiment.split:
        split = np.array(experiment.split)
    least = float(split[1:].min())
    if users * min(split[0], least) < max(experiment.least_users, 1):
        return "leaves an arm too few users for any verdict"
    # The largest variance of one user's outcome, or with a relative margin that over the squared mean.
    variance = users * margin.size**2 / (lines.most_information * (1 / split[0] + 1 / least))
    reducer = metric.reducer if metric.per is None and metric.covariate is None else SUM
    if variance > (_MOST_MARGINS * margin.size) ** 2:
        return None
    if reducer.takes_values:
        if (
            metric.variances
            and not margin.relative
            and not metric.cap
            and np.max(metric.variances) <= variance
        ):
            return None
        unit = " times its mean" if margin.relative else ""
        return f"is too few if the goal's standard deviation is above about {math.sqrt(variance):.3g}{unit}"
    if margin.relative:
        mean = 1 / (variance + 1 if reducer.is_binary else variance)
        return f"is too few if the control's mean is below about {mean:.3g}" if mean > _RAREST_RATE else None
    if reducer.is_count:
        return f"is too few if the control's mean is above about {variance:.3g}"
    if variance >= 1 / 4:
        return None
    rate = variance / (1 / 2 + math.sqrt(1 / 4 - variance))
    return f"is too few if the control's rate lies between about {rate:.3g} and {1 - rate:.3g}"
