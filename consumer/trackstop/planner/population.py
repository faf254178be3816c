"""How much each segment counts, and whether the users so far can stand for the whole population."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from trackstop.counts import Counts, Floats
from trackstop.experiment import Experiment
from trackstop.inference import shares as mix
from trackstop.planner.ledger import Ledger
from trackstop.units import DAY, Micros

NEGLIGIBLE_SHARE = 0.005
"""Segments that together have less than this observed share do not hold up an arm that cannot use them."""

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
    waits_for: Literal["cycle", "segment"] | None
    """What must be seen before any verdict."""

    def importances_without(self, unmet: NDArray[np.bool_]) -> Floats:
        """[K, J]: each arm's importances, less its `unmet` segments if they are negligible."""
        importances: Floats = self.importances[None].repeat(len(unmet), axis=0)
        if self.follows_traffic and unmet.any():
            importances *= ~(unmet & (unmet @ self.importances < NEGLIGIBLE_SHARE)[:, None])
            importances /= importances.sum(axis=1, keepdims=True)
        return importances


def declared_shares(experiment: Experiment) -> Floats | None:
    if not experiment.reads_segments:
        return _ONE
    shares = [segment.share for segment in experiment.segments]
    return None if shares[0] is None else np.array(shares)


def declared_importances(experiment: Experiment) -> Floats | None:
    if experiment.reads_segments and experiment.segments[0].importance is not None:
        return np.array([segment.importance for segment in experiment.segments])
    return declared_shares(experiment)


def population_of(ledger: Ledger, counts: Counts) -> Population:
    experiment, arrivals = ledger.experiment, counts.arrivals
    seen = np.einsum("eaj->j", counts.mature_users)
    shares, importances = declared_shares(experiment), declared_importances(experiment)
    waits_for: Literal["cycle", "segment"] | None = None
    if arrivals and experiment.cycle:
        whole = mix.whole_cycles(arrivals, experiment.cycle, _pauses(ledger, arrivals.complete_until))
        seen, waits_for = (seen, "cycle") if whole is None else (whole, None)
    elif arrivals and importances is None and unseen_segments(experiment, seen) and mix.span(arrivals) < DAY:
        # The missing segment may be another time of day, and then those seen first must not decide alone.
        waits_for = "segment"
    if shares is None:
        shares = seen / seen.sum() if seen.any() else np.full(len(seen), 1 / len(seen))
    return Population(
        shares, shares if importances is None else importances, importances is None, seen, waits_for
    )


def unseen_segments(experiment: Experiment, seen: Floats) -> list[str]:
    """The default segment is never among them: it is meant to stay empty."""
    return [
        name
        for name, users in zip(experiment.segment_names, seen.tolist(), strict=True)
        if not users and name != experiment.default_segment
    ]


def _pauses(ledger: Ledger, until: Micros) -> list[tuple[Micros, Micros]]:
    pauses, since = [], None
    for change in ledger.changes:
        if change.action == "pause":
            since = change.at
        elif change.action == "resume" and since is not None:
            pauses.append((since, change.at))
            since = None
    return pauses if since is None else [*pauses, (since, until)]
