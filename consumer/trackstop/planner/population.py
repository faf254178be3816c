"""How much each segment counts, and whether the users so far can stand for the whole population."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from trackstop.inference import shares as mix
from trackstop.model.counts import Counts
from trackstop.model.experiment import Experiment, Metric
from trackstop.model.sums import Floats
from trackstop.model.units import DAY, Micros
from trackstop.planner.history import History
from trackstop.planner.pauses import dilution, pauses_of

NEGLIGIBLE_SHARE = 0.005
"""Segments that together have less than this observed share do not hold up an arm that cannot use them."""

Awaited = Literal["cycle", "segment", "backfill", "fault"]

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
    cycle = experiment.cycle
    if arrivals and importances is None and not cycle:
        if _may_yet_come(experiment, seen) and mix.span(arrivals) < DAY:
            waits_for = "segment"
        elif mix.mix_moves(arrivals):
            cycle = DAY  # Shares from part of a day would weigh the segments by the hour of the look.
    if arrivals and cycle:
        whole = mix.whole_cycles(arrivals, cycle, pauses)
        # A segment that came only after the whole cycles is not one that never comes.
        if whole is None or (importances is None and seen[whole == 0].sum() > NEGLIGIBLE_SHARE * seen.sum()):
            waits_for = "cycle"
        else:
            seen = whole
    exported = counted.in_whole_cycles
    if exported is not None and exported.any():
        seen = exported
    elif exported is not None:
        waits_for = "cycle"
    if shares is None:
        shares = seen / seen.sum() if seen.any() else np.full(len(seen), 1 / len(seen))
    if counts.faults:
        waits_for = "fault"
    return Population(
        shares=shares,
        importances=shares if importances is None else importances,
        follows_traffic=importances is None,
        seen=seen,
        cycle=cycle,
        waits_for=waits_for or ("backfill" if counted.inside_backfill else None),
        dilution=dilution(history, counts.epochs, counted.mature.users, pauses, window),
    )


def _may_yet_come(experiment: Experiment, seen: Floats) -> bool:
    """Whether an unseen segment may be another time of day, so that those seen first must not decide alone.

    A default segment beside several others is taken for a catch-all, which is meant to stay empty.
    """
    unseen = list(compress(experiment.segment_names, seen == 0))
    return bool(unseen) and (unseen != [experiment.default_segment] or len(seen) == 2)
