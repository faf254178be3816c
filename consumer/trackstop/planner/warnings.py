"""The report's warnings. Each says what was seen, what follows from it, and what to do."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from trackstop.inference import shares
from trackstop.model.counts import Counts
from trackstop.model.report import ReportWarning, Verdict, WarningKind
from trackstop.planner.assignment import assignable, mismatch_of
from trackstop.planner.history import History
from trackstop.planner.methods.evidence import Evidence, Method
from trackstop.planner.population import Population, declared_shares

_Found = Iterator[tuple[WarningKind, str]]
_NAMES_SHOWN = 10
_OVERDISPERSED = 1.25
_DILUTED = 0.05
_UNDERSAMPLED = 5
"""A segment slows the decision once its part of the importance is this many times its part of the users."""


def warnings_of(history: History, counts: Counts, reading: Method) -> tuple[ReportWarning, ...]:
    found = [*_assignment(history, counts), *_events(counts), *_enrolment(history, counts)]
    if counts.mature_users.any():
        found += [*_thin_data(history, reading), *_time(history, counts, reading.population)]
        found += [*_dispersion(history, counts), *_doubts(history, reading)]
        if history.experiment.reads_segments:
            found += _segments(history, reading.population)
    return tuple(ReportWarning(kind=kind, message=message) for kind, message in found)


def _assignment(history: History, counts: Counts) -> _Found:
    experiment = history.experiment
    if mismatch := mismatch_of(history, counts):
        where = (
            "" if mismatch.segment is None else f" in segment {experiment.segment_names[mismatch.segment]!r}"
        )
        held = experiment.on_decision == "ship_best" and history.serve is None
        yield (
            "sample_ratio",
            f"Arm {experiment.arms[mismatch.arm]!r} has {mismatch.users:,.0f} users{where}, "
            f"where its probabilities give about {mismatch.expected:,.0f}. "
            "Exposures are being lost or misrouted, so the lifts may be biased."
            + " No winner ships by itself while this lasts."
            * held,
        )
    if unplanned := int(counts.users[~assignable(history, counts)].sum()):
        effect = "They are left out of the lifts. " if experiment.method == "epoch" else ""
        yield (
            "unplanned_users",
            f"{_users(unplanned)} came in an arm that had probability 0 in their epoch. {effect}"
            "Send each exposure with the allocator's epoch, and none when in_experiment is false.",
        )


def _events(counts: Counts) -> _Found:
    for loss in counts.losses:
        yield "lost_events", loss
    if rejected := sum(counts.rejected.values()):
        reasons = ", ".join(
            f"{reason}: {count:,}" for reason, count in sorted(counts.rejected.items()) if count
        )
        yield "rejected", f"{rejected:,} of the events or rows were rejected and not counted ({reasons})."
    if counts.users_in_two_arms:
        yield (
            "two_arms",
            f"{_users(counts.users_in_two_arms)} appeared in two arms or more. Each counts in the first.",
        )


def _enrolment(history: History, counts: Counts) -> _Found:
    arms, split, limit = history.experiment.arms, history.experiment.split, history.experiment.max_users
    if history.state == "stopped" or history.decided:
        return
    if unserved := [arms[arm] for arm in history.open_arms if split and not split[arm]]:
        yield (
            "unserved_arm",
            f"The split gives {_listed('arm', unserved)} no users, and the decision waits for every arm. "
            "Change the split, or disable what you no longer need.",
        )
    if not history.open_arms:
        yield (
            "nothing_to_compare",
            "Every arm but the control is disabled. Add an arm, or stop the experiment.",
        )
    elif limit is not None and counts.users.sum() >= limit:
        yield (
            "user_limit",
            f"max_users, {limit:,}, is reached. The experiment stops once those users are mature.",
        )


def _withheld(finding: Evidence) -> bool:
    """Whether a verdict that the estimate points to is not even being tested."""
    below_margin = finding.margin > max(finding.gain or 0, 0)
    return not finding.log_risks or (below_margin and "no_gain" not in finding.log_risks)


def _thin_data(history: History, reading: Method) -> _Found:
    experiment, matters = history.experiment, reading.importances != 0
    lacking = reading.unmet & matters
    stuck = [arm for arm in history.open_arms if _withheld(reading.findings[arm - 1])]
    if blocked := [arm for arm in stuck if lacking[arm - 1].any()]:
        arms = _listed("arm", [experiment.arms[arm] for arm in blocked])
        segments = _chosen(experiment.segment_names, lacking[np.array(blocked) - 1].any(axis=0))
        where = f" in {_listed('segment', segments)}" if experiment.reads_segments else ""
        yield "thin_data", f"Too few users are mature{where} to compare {arms} with the control."
    if (flat := [arm for arm in stuck if arm not in blocked]) and not reading.population.waits_for:
        arms = _listed("arm", [experiment.arms[arm] for arm in flat])
        yield "thin_data", f"Too few outcomes have been seen to compare {arms} with the control."
    left_out = (reading.unmet & ~matters).any(axis=0) & (reading.population.importances != 0)
    if left_out.any():
        yield (
            "rare_segment",
            f"Too few users come from {_listed('segment', _chosen(experiment.segment_names, left_out))} "
            "to compare every arm. Such an arm's lift leaves them out until there are more.",
        )


def _doubts(history: History, reading: Method) -> _Found:
    for stored in history.verdicts:
        finding = reading.findings[history.experiment.arms.index(stored.arm) - 1]
        if stored.arm not in history.disabled and finding.log_risks and _contradicts(finding, stored.verdict):
            yield (
                "verdict_in_doubt",
                f"Arm {stored.arm!r} has the verdict {stored.verdict}, which is final, but the users counted "
                "since have turned its estimate round. Its effect may have changed.",
            )


def _contradicts(finding: Evidence, verdict: Verdict) -> bool:
    gain = finding.gain or 0
    return {"better": gain < 0, "worse": gain > 0, "no_gain": gain > finding.margin}[verdict]


def _dispersion(history: History, counts: Counts) -> _Found:
    if (history.experiment.method, history.experiment.metric.family) != ("glr", "poisson"):
        return
    users, total, squares = (
        a.sum(axis=0) for a in (counts.mature_users, counts.mature_total, counts.goal.mature.squares)
    )
    scatter = (squares - total**2 / np.maximum(users, 1)).sum()
    if total.sum() >= 1_000 and (ratio := scatter / total.sum()) > _OVERDISPERSED:
        yield (
            "overdispersed",
            f'The counts vary {ratio:.1f} times as much as Poisson counts do, so method "glr" '
            'understates the risk. Method "epoch" does not assume a variance.',
        )


def _time(history: History, counts: Counts, population: Population) -> _Found:
    experiment, arrivals = history.experiment, counts.arrivals
    if counts.inside_backfill and history.open_arms:
        yield (
            "backfill",
            "Many users arrived after their window had closed. No verdict falls until they are all mature, "
            "because their order may follow the outcomes.",
        )
    if population.dilution > _DILUTED:
        yield (
            "diluted",
            f"About {population.dilution:.0%} of the users' windows fell in a pause, on the control. "
            "The lifts are nearer 0 than they would have been, and any margin is lowered to match.",
        )
    if population.cycle != experiment.cycle:
        yield (
            "moving_mix",
            "The mix of segments moves over time, so verdicts wait for a whole day, and shares come from "
            'whole days. If the traffic has another period, set it, such as cycle = "7d".',
        )
    elif population.waits_for == "cycle" and history.open_arms:
        yield (
            "cycle",
            "No verdict falls until the users of one whole cycle, without a long pause, are mature.",
        )
    elif experiment.cycle and arrivals is None:
        yield "cycle", "The data has no times, so it is taken to cover whole cycles."
    elif not experiment.cycle and experiment.mode != "active" and arrivals and shares.mix_moves(arrivals):
        yield (
            "moving_mix",
            "The mix of segments moves over time, so the users so far may not stand for those to come. "
            'If the traffic repeats, set its period, such as cycle = "1d".',
        )


def _segments(history: History, population: Population) -> _Found:
    experiment, seen = history.experiment, population.seen
    names, declared = experiment.segment_names, declared_shares(experiment)
    if population.waits_for == "cycle":
        return
    if population.follows_traffic and (unseen := _chosen(names, seen == 0)):
        effect = (
            "It may come at another time of day, so verdicts wait for it, or for a whole day of traffic."
            if population.waits_for == "segment"
            else "The lifts say nothing about it."
        )
        yield "empty_segment", f"No user has been seen in {_listed('segment', unseen)}. {effect}"
    if experiment.mode == "active":
        return
    if declared is not None and (far := shares.far_from(declared, seen)):
        parts = [
            f"{names[j]!r} has {seen[j] / seen.sum():.1%}, not {declared[j]:.1%}" for j in far[:_NAMES_SHOWN]
        ]
        yield "share_mismatch", f"The declared shares are far from those of the users: {'; '.join(parts)}."
    importance = np.abs(population.importances) / np.abs(population.importances).sum()
    scarce = (importance * seen.sum() > _UNDERSAMPLED * (seen + 5)) & (seen > 0)
    if scarce.any() and history.open_arms:
        yield (
            "rare_segment",
            f"Few users come from {_listed('segment', _chosen(names, scarce))} for the importance given, "
            "which slows every verdict.",
        )


def _chosen(names: Sequence[str], mask: NDArray[np.bool_]) -> list[str]:
    return list(compress(names, mask))


def _listed(noun: str, names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return f"{noun}{'s' * (len(names) > 1)} {', '.join(map(repr, names[:_NAMES_SHOWN]))}{more}"


def _users(count: int) -> str:
    return f"{count:,} user{'s' * (count != 1)}"
