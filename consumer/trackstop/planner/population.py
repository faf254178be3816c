"""How much each segment counts, and whether the users so far can stand for the whole population."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from trackstop.inference import cycles
from trackstop.model.counts import Arrivals, Counts
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.sums import Floats, Ints
from trackstop.model.units import DAY, Micros
from trackstop.planner.history import History

Pauses = list[tuple[Micros, Micros]]


def pauses_of(history: History, arrivals: Arrivals | None, window: Micros) -> Pauses:
    """Ascending. One that still lasts ends, for now, with the window of the last mature user."""
    if arrivals is None:
        return []
    pauses, since = [], None
    for change in history.changes:
        if change.action == "pause":
            since = change.at
        elif change.action == "resume" and since is not None:
            pauses.append((since, change.at))
            since = None
    if since is not None:
        pauses.append((since, max(since, arrivals.complete_until + window)))
    return pauses


def enrolled_part(experiment: Experiment) -> float:
    """The part of new users whom `traffic` and the layer let in."""
    layer = experiment.layer
    return experiment.traffic * (layer.end - layer.start if layer else 1.0)


def visitors_per_user(history: History, arrivals: Arrivals) -> Floats:
    """[T]: one over the part of new users who were enrolled in each slice, so that a ramp is no pattern."""
    now, width = enrolled_part(history.experiment), arrivals.width
    parts = np.full(len(arrivals.slices), now)
    for epoch in reversed(history.epochs):
        if epoch.earlier_part is not None:
            parts += (epoch.earlier_part - now) * (epoch.started_at / width - arrivals.slices).clip(0, 1)
            now = epoch.earlier_part
    visitors: Floats = np.divide(1, parts, out=np.zeros_like(parts), where=parts > 1e-9)
    return visitors


def dilution(history: History, numbers: Ints, mature: Floats, pauses: Pauses, window: Micros) -> float:
    """The part of the mature users' windows that fell in a pause, when everyone got the control.

    `mature` [E, A, J] holds the users of the epochs with these `numbers`.
    Users are taken to arrive evenly within an epoch, and to lose as much as the last of them.
    """
    users = 0.0
    if not pauses or not window or history.experiment.external or not mature.any():
        return 0.0
    by_number = dict(zip(numbers.tolist(), mature.sum(axis=(1, 2)).tolist(), strict=True))
    since, until = np.array(pauses).T
    for epoch, following in zip(history.epochs, history.epochs[1:], strict=False):
        start, end = epoch.started_at, following.started_at
        if by_number.get(epoch.number):
            near = slice(since.searchsorted(end), since.searchsorted(end + window))
            touched = np.minimum((end + window - since[near]) / max(end - start, 1), 1)
            lost = (np.minimum(until[near], end + window) - since[near]) / window
            users += by_number[epoch.number] * float(touched @ lost)
    return min(users / float(mature.sum()), 1.0)


NEGLIGIBLE_SHARE = 0.005
"""Segments that together have less than this observed share do not hold up an arm that cannot use them."""

Awaited = Literal["cycle", "segment", "backfill", "fault", "events"]

_ONE = np.ones(1)


@dataclass(frozen=True, slots=True)
class Population:
    shares: Floats
    """[J], the paper's α."""
    importances: Floats
    """[J], the paper's β."""
    follows_traffic: bool
    """The importances are the observed shares."""
    seen: Floats
    """[J], the users that observed shares come from."""
    cycle: Micros | None
    """The declared one, or a day if observed shares move."""
    waits_for: Awaited | None
    """What must be seen before any verdict."""
    dilution: float
    """The part of any effect that pauses have hidden."""
    typical: Floats | None = None
    """[T, J], the visitors of the whole cycles by slice, who set the weights of a declared cycle's parts."""
    ended: bool = False
    """Enrolment has ended and its users are mature, so nothing that is missing can still come."""
    cut_short: bool = False
    """It ended before a cycle was whole."""

    def importances_without(self, unmet: NDArray[np.bool_]) -> Floats:
        """[K, J]: each arm's importances, less its `unmet` segments if they are negligible."""
        importances: Floats = self.importances[None].repeat(len(unmet), axis=0)
        if self.follows_traffic and unmet.any():
            importances *= ~(unmet & (unmet @ self.importances < NEGLIGIBLE_SHARE)[:, None])
            importances /= importances.sum(axis=1, keepdims=True)
        return importances

    def with_users(self, users: Floats) -> "Population":
        """With observed importances taken from other `users` [J], of whom there are some."""
        return replace(self, importances=users / users.sum()) if self.follows_traffic else self


def declared_shares(experiment: Experiment) -> Floats | None:
    if not experiment.reads_segments:
        return _ONE
    shares = [segment.share for segment in experiment.segments]
    return None if shares[0] is None else np.array(shares)


def declared_importances(experiment: Experiment, metric: Metric | None = None) -> Floats | None:
    """For the goal or `metric`. A guardrail takes the shares, since harm counts wherever users are."""
    shares, segments = declared_shares(experiment), experiment.segments
    if metric is not None and metric.label and metric.tolerance is not None:
        # The active mode picks its users' segments, so their mix says nothing of the population.
        is_unknown = shares is None and experiment.mode == "active"
        return np.full(len(segments), 1 / len(segments)) if is_unknown else shares
    if experiment.reads_segments and segments[0].importance is not None:
        return np.array([segment.importance for segment in segments])
    return shares


def with_guardrails_served(experiment: Experiment, segments: Floats) -> Floats:
    """[J]: the active mode's mix of `segments` for the goal, with half of the users left to guardrails."""
    if not experiment.guardrails:
        return segments
    shares = declared_importances(experiment, experiment.guardrails[0])
    assert shares is not None
    return (segments + shares) / 2


def population_of(history: History, counts: Counts, metric: Metric) -> Population:
    """Of the users who are mature for `metric`, which has been counted."""
    counted = counts.of(metric)
    assert counted is not None
    experiment, arrivals = history.experiment, counted.arrivals
    window = experiment.wait_for(metric) - experiment.lateness
    pauses, seen = pauses_of(history, arrivals, window), np.einsum("eaj->j", counted.mature.users)
    shares, importances = declared_shares(experiment), declared_importances(experiment, metric)
    waits_for: Awaited | None = None
    cycle, typical = experiment.cycle, None
    if arrivals and importances is None and not cycle:
        if _may_yet_come(experiment, seen) and cycles.span(arrivals) < DAY:
            waits_for = "segment"
        elif cycles.mix_moves(arrivals):
            cycle = DAY  # Shares from part of a day would weigh the segments by the hour of the look.
    if arrivals and cycle:
        whole = cycles.whole_cycles(arrivals, cycle, pauses)
        if whole is not None:
            typical = arrivals.users * (whole * visitors_per_user(history, arrivals))[:, None]
        visitors = np.zeros_like(seen) if typical is None else typical.sum(axis=0)
        # A segment that came only after the whole cycles is not one that never comes.
        if not visitors.any() or (
            importances is None and seen[visitors == 0].sum() > NEGLIGIBLE_SHARE * seen.sum()
        ):
            waits_for, typical = "cycle", typical if visitors.any() else None
        else:
            seen = visitors * (arrivals.users[whole].sum() / visitors.sum())
    exported = counted.in_whole_cycles
    if exported is not None and exported.any():
        seen = exported
    elif exported is not None:
        waits_for = "cycle"
    ended = _has_ended(history, counts, metric, pauses, cycle or DAY) if cycle or waits_for else False
    cut_short = ended and waits_for == "cycle" and typical is None
    if experiment.cycle and counted.cycle_weights is not None and not waits_for:
        cut_short = not counted.cycle_weights.any()
    if ended:
        waits_for = None
    if shares is None:
        shares = seen / seen.sum() if seen.any() else np.full(len(seen), 1 / len(seen))
    if counts.is_at_fault:
        waits_for = "fault"
    return Population(
        shares=shares,
        importances=shares if importances is None else importances,
        follows_traffic=importances is None,
        seen=seen,
        cycle=cycle,
        waits_for=waits_for or ("backfill" if counted.inside_backfill else None),
        dilution=dilution(history, counts.epochs, counted.mature.users, pauses, window),
        typical=typical if experiment.cycle else None,
        ended=ended,
        cut_short=cut_short,
    )


def _has_ended(history: History, counts: Counts, metric: Metric, pauses: Pauses, cycle: Micros) -> bool:
    """At `max_users`, or once nobody has come for a whole `cycle` in which they could have."""
    experiment, counted = history.experiment, counts.of(metric)
    assert counted is not None
    arrivals, mature = counted.arrivals, counted.mature.users.sum()
    if experiment.max_users is not None and mature >= experiment.max_users:
        return True
    if arrivals is None or not arrivals.users.any() or mature < counted.everyone.users.sum():
        return False
    if history.state == "paused" or not enrolled_part(experiment):
        return False
    last = (int(arrivals.slices[arrivals.users.any(axis=1)][-1]) + 1) * arrivals.width
    reopened = [
        *(until for _, until in pauses),
        *(each.started_at for each in history.epochs if each.earlier_part == 0),
    ]
    # A stream's clock stands still while the consumer lags, unlike the wall's.
    now = arrivals.complete_until + experiment.wait_for(metric) if counts.as_of is None else counts.as_of
    return now >= max([last, *reopened]) + cycle


def _may_yet_come(experiment: Experiment, seen: Floats) -> bool:
    """Whether an unseen segment may be another time of day, so that those seen first must not decide alone.

    A default segment beside several others is taken for a catch-all, which is meant to stay empty.
    """
    unseen = list(compress(experiment.segment_names, seen == 0))
    return bool(unseen) and (unseen != [experiment.default_segment] or len(seen) == 2)
