"""Warnings that the events themselves are at fault: missing ids, several currencies, or a broken join."""

from collections import Counter
from collections.abc import Iterator, Sequence
from math import ceil, sqrt

import numpy as np
from msgspec.structs import replace

from trackstop.model.counts import (
    ANONYMOUS,
    GAP_STEP,
    LETTER_CASES,
    MAX_GAP_STEPS,
    Counts,
    JoinClues,
    LateExposures,
)
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.limits import BUSY_IDS
from trackstop.model.report import Conversions, name_list
from trackstop.model.sums import Floats
from trackstop.model.units import DAY, HOUR, MINUTE, SECOND, Micros, format_duration
from trackstop.model.warnings import WarningKind

# Tells a broken join of conversions to exposures from a healthy one, and names the likely cause.
#
# Unmatched conversions prove nothing by their number: most buyers were never enrolled, and regular buyers
# have orders from before their exposure. So each rule looks for the pattern that one fault leaves.

_LEAST_EVENTS = 10
"""Fewer show no pattern."""
_FEW_EVENTS = 5
"""Enough for a pattern that chance does not make."""
_LARGE_SHARE = 0.3
_CHANCE = 1e-4
_RARE = 0.05
"""Conversions lack a form of id if its share among them is below this part of its share among exposures."""
_SAME_IDS = (
    {"UUIDs", "UUIDs in braces", "UUIDs with a prefix", "hexadecimal"},
    {"numbers", "numbers with leading zeros", "numbers with a decimal point"},
)
"""Forms that are often two spellings of one id."""
_DEVICE_FORMS = {*_SAME_IDS[0], "numbers with a decimal point"}
"""Forms of anonymous ids, which differ from buyers' ids in a healthy stream too."""

# The mature users among whom it is surprising that no one has converted.
_USERS_IF_FORMS_DIFFER = 20
_USERS_IF_ANONYMOUS = 500
_USERS_IF_FORMS_AGREE = 5_000

_BURST_STEPS = (2, 4, 8, 16)
_BURST_RISE = 4
_STANDARD_ERRORS = 3.5
_STEPS_PER_HOUR = HOUR // GAP_STEP


def broken_join(
    conversions: Conversions, clues: JoinClues, *, window: Micros, mature_users: float
) -> str | None:
    """The warning's text, or None if the join looks healthy."""
    # Conversions before the window opens have met their exposure as well as those that count.
    conversions = replace(conversions, counted=conversions.counted + conversions.before_window)
    return (
        _letter_case(conversions, clues)
        or _same_ids_in_another_case(conversions, clues)
        or _other_ids(conversions, clues, mature_users)
        or _dates_alone(conversions, clues)
        or _shifted_clock(conversions, clues, window)
        or _exposed_afterwards(conversions, clues, window)
    )


def _letter_case(conversions: Conversions, clues: JoinClues) -> str | None:
    exposed, converted = _own_ids(clues.exposure_ids), _own_ids(clues.conversion_ids)
    if exposed.total() < _LEAST_EVENTS or min(converted.total(), conversions.no_exposure) < _FEW_EVENTS:
        return None
    lacking = _lacking(exposed, converted)
    if _matched(conversions) and lacking.total() == exposed.total():
        return None  # Only links between two kinds of id can have matched them.
    for form, count in lacking.most_common():
        of_devices = any(ANONYMOUS + form in ids for ids in (clues.exposure_ids, clues.conversion_ids))
        is_chance = (1 - count / exposed.total()) ** converted.total() > _CHANCE
        if of_devices or is_chance or count < _LARGE_SHARE * exposed.total():
            continue
        for other, others in converted.most_common():
            if other != form and _caseless(other) == _caseless(form) and others >= _FEW_EVENTS:
                return (
                    f"{_met_no_user(conversions)} The likely cause is ids in another letter case: exposures "
                    f"have {form}, and conversions have {other}. Ids match exactly, so send them in one case."
                )
    return None


def _same_ids_in_another_case(conversions: Conversions, clues: JoinClues) -> str | None:
    """Short ids of different users may differ only in case, so a few prove nothing."""
    if clues.in_another_case < max(_FEW_EVENTS, _RARE * _matched(conversions)):
        return None
    return (
        f"{_met_no_user(conversions)} The likely cause is ids in another letter case: that alone keeps "
        f"{clues.in_another_case:,} of them from a user. Ids match exactly, so send them in one case."
    )


def _other_ids(conversions: Conversions, clues: JoinClues, mature_users: float) -> str | None:
    exposed, converted = _own_ids(clues.exposure_ids), _own_ids(clues.conversion_ids)
    if (
        _matched(conversions)
        or min(exposed.total(), converted.total(), conversions.no_exposure) < _LEAST_EVENTS
    ):
        return None
    advice = "Send the same id in both, or link the two with identify events."
    if _lacking(exposed, converted).total() < (1 - _RARE) * exposed.total():
        if mature_users < _USERS_IF_FORMS_AGREE:
            return None
        return (
            f"{_met_no_user(conversions)} With {mature_users:,.0f} mature users, the likely cause is that "
            f"exposures and conversions carry different ids. {advice}"
        )
    form, other = (ids.most_common(1)[0][0] for ids in (exposed, converted))
    respelled = any({_caseless(form), _caseless(other)} <= forms for forms in _SAME_IDS)
    anonymous = _caseless(form) in _DEVICE_FORMS and not respelled
    if mature_users < (_USERS_IF_ANONYMOUS if anonymous else _USERS_IF_FORMS_DIFFER):
        return None
    return (
        f"{_met_no_user(conversions)} The likely cause is ids in another form: exposures have {form}, and "
        f"conversions have {other}. {advice}"
    )


def _dates_alone(conversions: Conversions, clues: JoinClues) -> str | None:
    times = clues.conversion_times
    midnight = max((time for time in times if time != "other"), key=times.__getitem__, default=None)
    if midnight is None or times[midnight] < max(_FEW_EVENTS, _LARGE_SHARE * times.total()):
        return None
    # Another zone's midnight could be a daily job's true time, so it takes a greater loss.
    tolerated = conversions.counted / 10 if midnight == "00:00" else conversions.counted
    if conversions.before_exposure < max(_FEW_EVENTS, tolerated):
        return None
    return (
        f"{_lost(conversions, conversions.before_exposure)} came before their user's exposure. "
        f"The likely cause is orders dated without a time: {times[midnight] / times.total():.0%} are at "
        f"{midnight} UTC exactly. Send each conversion's time of day."
    )


def _shifted_clock(conversions: Conversions, clues: JoinClues, window: Micros) -> str | None:
    """People convert soon after their exposure. A wrong zone moves that burst by whole hours."""
    exposure, counted = MAX_GAP_STEPS, conversions.counted
    if clues.gaps.total() < max(_LEAST_EVENTS, counted):
        return None
    by_step = np.array([clues.gaps[step] for step in range(-MAX_GAP_STEPS, MAX_GAP_STEPS)], dtype=float)
    window_end = exposure + max(1, window // GAP_STEP)
    by_step[exposure:window_end] += counted / (window_end - exposure)

    early = _burst_start(
        by_step, first=0, end=exposure - 1, least_rate=by_step[exposure - 2 : exposure].mean()
    )
    late = _burst_start(by_step, first=window_end, end=len(by_step), least_rate=0)
    # Regular buyers' orders lie evenly on both sides of the exposure, so a side is held against the other.
    before, after = by_step[:exposure].sum(), by_step[window_end:].sum()
    if early is not None and _clearly_more(by_step[early:exposure].sum(), counted + after):
        lost, where = conversions.before_exposure, "before their user's exposure"
        shift = f"about {_hours(ceil((exposure - early) / _STEPS_PER_HOUR))} too early"
    elif late is not None and _clearly_more(by_step[late:].sum(), counted + before):
        lost, where = conversions.after_window, "after their user's window"
        hours = max(1, (late - exposure) // _STEPS_PER_HOUR)
        shift = f"about {_hours(hours)} too late, unless the window is too short"
    else:
        return None
    return (
        f"{_lost(conversions, lost)} came {where}. The likely cause is local time taken for UTC: "
        f"they seem dated {shift}. Give every time its zone, in exposures and conversions alike."
    )


def _burst_start(by_step: Floats, *, first: int, end: int, least_rate: float) -> int | None:
    """The step in [first, end) at which the conversions rise most sharply, if they ever rise sharply."""
    totals = np.concatenate([[0.0], by_step.cumsum()])
    best, best_rise = None, 0.0
    for length in _BURST_STEPS:
        for start in range(max(first, min(length, 2 * _STEPS_PER_HOUR)), end):
            stop, since = min(start + length, end), max(0, start - length)
            inside = totals[stop] - totals[start]
            expected = (totals[start] - totals[since]) * (stop - start) / (start - since)
            is_burst = inside >= _LEAST_EVENTS + _BURST_RISE * expected and by_step[start] > 0
            rise = (inside - expected) / sqrt(stop - start)
            if is_burst and inside / (stop - start) >= least_rate and rise > best_rise:
                best, best_rise = start, rise
    return best


def _exposed_afterwards(conversions: Conversions, clues: JoinClues, window: Micros) -> str | None:
    """Regular buyers convert as often after an exposure as before it."""
    last_hour = sum(clues.gaps[step] for step in range(-_STEPS_PER_HOUR, 0))
    hour_before = sum(clues.gaps[step] for step in range(-2 * _STEPS_PER_HOUR, -_STEPS_PER_HOUR))
    counted_per_hour = conversions.counted * max(1, HOUR / max(window, 1))
    if last_hour < 3 * _LEAST_EVENTS + 10 * max(counted_per_hour, hour_before):
        return None
    return (
        f"{_lost(conversions, last_hour)} came in the hour before their user's exposure. The likely cause is "
        "local time taken for UTC, a clock that is wrong, or an exposure that is logged after the conversion."
    )


def _own_ids(forms: Counter[str]) -> Counter[str]:
    return Counter({form: count for form, count in forms.items() if not form.startswith(ANONYMOUS)})


def _lacking(exposed: Counter[str], converted: Counter[str]) -> Counter[str]:
    """The exposures' forms of id that conversions hardly ever have."""
    scale = _RARE * converted.total() / exposed.total()
    return Counter({form: count for form, count in exposed.items() if converted[form] < scale * count})


def _caseless(form: str) -> str:
    first, _, rest = form.partition(" ")
    return rest if first in LETTER_CASES else form


def _clearly_more(lost: float, others: float) -> bool:
    return lost - others >= _STANDARD_ERRORS * sqrt(lost + others)


def _matched(conversions: Conversions) -> int:
    return conversions.counted + conversions.before_exposure + conversions.after_window


def _met_no_user(conversions: Conversions) -> str:
    if matched := _matched(conversions):
        unmatched = conversions.no_exposure
        return f"{unmatched:,} of {unmatched + matched:,} conversions met no exposed user."
    return f"None of the {conversions.no_exposure:,} conversions met an exposed user."


def _lost(conversions: Conversions, lost: int) -> str:
    return f"{lost:,} of the exposed users' {_matched(conversions):,} conversions"


def _hours(count: int) -> str:
    return "an hour" if count == 1 else f"{count} hours"


_LATE_SHARE = 0.01


def data_warnings(experiment: Experiment, counts: Counts) -> Iterator[tuple[WarningKind, str]]:
    without_id = counts.rejected.get("placeholder_id", 0)
    if counts.placeholder_ids or without_id:
        yield "placeholder_ids", placeholder_message(other_id=counts.placeholder_ids, without_id=without_id)
    if counts.late and counts.late.share >= _LATE_SHARE:
        yield "late_events", _late_message(counts.late)
    if counts.busy_ids:
        yield (
            "busy_id",
            f"{counts.busy_ids:,} of the users came under more than {BUSY_IDS} anonymous ids, as a "
            "monitor or a shared account does. Each counts as one user, with all those ids' events.",
        )
    for metric in experiment.all_metrics:
        if metric.goal_is_assumed:
            yield "assumed_goal", assumed_goal_message(metric)
        counted = counts.of(metric)
        if metric.reducer.takes_values and counted and len(counted.currencies) > 1:
            yield "mixed_currencies", currencies_message(metric.title, counted.currencies)
    if counts.conversions is not None and counts.clues is not None:
        mature_users = float(counts.mature_users.sum())
        window = experiment.metric.window
        if message := broken_join(counts.conversions, counts.clues, window=window, mature_users=mature_users):
            yield "unmatched_conversions", message


def _late_message(late: LateExposures) -> str:
    unit = next((unit for unit in (DAY, HOUR, MINUTE) if late.delay > 2 * unit), SECOND)
    lateness = format_duration(-(-late.delay // unit) * unit)
    held = " No verdict falls until then." if late.is_fault else ""
    return (
        f"Exposures came so late that up to {late.share:.0%} of the conversions had been dropped. "
        f'lateness = "{lateness}" would keep them. Run `trackstop rebuild` to count them.{held}'
    )


def assumed_goal_message(guardrail: Metric) -> str:
    return (
        f"The guardrail {guardrail.label!r} has no goal, so more of it counts as good, and a rise passes. "
        'Say goal = "increase" if that is meant. For errors or delays, it must be goal = "decrease".'
    )


def placeholder_message(*, other_id: int, without_id: int) -> str:
    """The numbers are of events with a placeholder: those that had another id, and those that had none."""
    lost = f"{without_id:,} of them had no other id, and were not counted. " if without_id else ""
    return (
        f"In {other_id + without_id:,} of the events or rows, an id was a placeholder such as 'undefined' or "
        f"'null', and was left out. {lost}"
        "Leave a missing id empty, or list a real one under real_ids in a mapping."
    )


def currencies_message(metric: str, currencies: Sequence[str]) -> str:
    named = name_list(currencies, str)
    return (
        f"The values of {metric!r} are in several currencies ({named}) and were added as they stand, so its "
        "means and lifts have no unit. Send every value in one currency."
    )
