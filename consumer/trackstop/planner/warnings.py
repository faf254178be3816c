"""The report's warnings. Each says what was seen, what follows from it, and what to do."""

from itertools import compress

import numpy as np

from trackstop.inference import shares
from trackstop.model.counts import Counts
from trackstop.model.experiment import Metric
from trackstop.model.report import NAMES_SHOWN, ReportWarning
from trackstop.planner import wording
from trackstop.planner.assessment import Assessment
from trackstop.planner.data_warnings import data_warnings
from trackstop.planner.evidence_warnings import (
    evidence_warnings,
    harm_warnings,
    stream_warnings,
    uncounted_metrics,
)
from trackstop.planner.history import History
from trackstop.planner.overlap import overlap_warnings
from trackstop.planner.population import Population, declared_shares
from trackstop.planner.wording import Warnings, listed

_DILUTED = 0.05
_UNDERSAMPLED = 5
"""A segment slows the decision once its part of the importance is this many times its part of the users."""


def warnings_of(
    history: History, assessment: Assessment, harms: list[tuple[int, Metric]]
) -> tuple[ReportWarning, ...]:
    """`harms` is from `early_harm`."""
    counts, population = assessment.counts, assessment.population
    found = [*_assignment(history, assessment), *harm_warnings(history, harms), *_events(counts)]
    found += _covariates(assessment)
    found += data_warnings(history.experiment, counts)
    found += [
        *stream_warnings(history, assessment),
        *uncounted_metrics(assessment),
        *_enrolment(history, counts),
    ]
    if counts.mature_users.any():
        found += [*overlap_warnings(history, assessment), *evidence_warnings(history, assessment)]
        found += [*_time(history, counts, population), *_missed_parts(history, assessment)]
        if history.experiment.reads_segments:
            found += _segments(history, population)
    return tuple(ReportWarning(kind=kind, message=message) for kind, message in found)


def _assignment(history: History, assessment: Assessment) -> Warnings:
    experiment = history.experiment
    if mismatch := assessment.assignment.mismatch:
        where = (
            "" if mismatch.segment is None else f" in segment {experiment.segment_names[mismatch.segment]!r}"
        )
        would_ship = experiment.on_decision == "ship_best" and history.serve is None
        held = " No winner ships by itself while this lasts." if would_ship else ""
        yield (
            "sample_ratio",
            f"Arm {experiment.arms[mismatch.arm]!r} has {mismatch.users:,.0f} users{where}, "
            f"where its probabilities give about {mismatch.expected:,.0f}. "
            f"Exposures are being lost or misrouted, so the lifts may be biased.{held}",
        )
    if unplanned := int(assessment.counts.users[~assessment.assignment.assignable].sum()):
        effect = "They are left out of the lifts. " if experiment.method == "epoch" else ""
        yield (
            "unplanned_users",
            f"{wording.users(unplanned)} came in an arm that had probability 0 in their epoch. "
            f"{effect}Send each exposure with the allocator's epoch, and none when in_experiment is false.",
        )


def _covariates(assessment: Assessment) -> Warnings:
    if names := [name for name in assessment.unbalanced if name in assessment.experiment.covariates]:
        yield (
            "covariate_imbalance",
            f"The arms differ in the {listed('covariate', names)}, which is no longer used. A covariate that "
            "is read after the exposure, or lost in one arm, biases the lift. "
            "Send its earlier value in every arm.",
        )


def _events(counts: Counts) -> Warnings:
    losses = [ReportWarning(kind="lost_events", message=loss) for loss in counts.losses]
    for fault in dict.fromkeys((*losses, *counts.faults)):
        yield fault.kind, fault.message
    if rejected := sum(counts.rejected.values()):
        reasons = ", ".join(
            f"{reason}: {count:,}" for reason, count in sorted(counts.rejected.items()) if count
        )
        yield "rejected", f"{rejected:,} of the events or rows were rejected and not counted ({reasons})."
    if counts.users_in_two_arms:
        yield (
            "two_arms",
            f"{wording.users(counts.users_in_two_arms)} appeared in two arms or more. "
            "Each counts in the first.",
        )


def _enrolment(history: History, counts: Counts) -> Warnings:
    arms, split, limit = history.experiment.arms, history.experiment.split, history.experiment.max_users
    if history.state == "stopped" or history.decided:
        return
    if unserved := [arms[arm] for arm in history.live_arms if split and not split[arm]]:
        yield (
            "unserved_arm",
            f"The split gives {listed('arm', unserved)} no users, and the decision waits for every arm. "
            "Change the split, or disable what you no longer need.",
        )
    if not history.live_arms:
        yield (
            "nothing_to_compare",
            "Every arm but the control is disabled. Add an arm, or stop the experiment.",
        )
    elif limit is not None and counts.users.sum() >= limit:
        yield (
            "user_limit",
            f"max_users, {limit:,}, is reached. The experiment stops once those users are mature.",
        )


def _time(history: History, counts: Counts, population: Population) -> Warnings:
    experiment, arrivals = history.experiment, counts.arrivals
    if counts.inside_backfill and history.live_arms:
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
    if population.cut_short:
        yield (
            "cycle",
            "Enrolment ended before one whole cycle, so the verdicts rest on a part of it. "
            "They may not hold for users who come at other times.",
        )
    elif population.cycle != experiment.cycle:
        yield (
            "moving_mix",
            "The mix of segments moves over time, so verdicts wait for a whole day, and shares come from "
            'whole days. If the traffic has another period, set it, such as cycle = "7d".',
        )
    elif population.waits_for == "cycle" and history.live_arms:
        yield (
            "cycle",
            "No verdict falls until the users of one whole cycle, without a long pause, are mature.",
        )
    elif experiment.cycle and arrivals is None and counts.goal.cycle_weights is None:
        yield "cycle", "The data has no times, so it is taken to cover whole cycles."
    elif not experiment.cycle and experiment.mode != "active" and arrivals and shares.mix_moves(arrivals):
        yield (
            "moving_mix",
            "The mix of segments moves over time, so the users so far may not stand for those to come. "
            'If the traffic repeats, set its period, such as cycle = "1d".',
        )


def _missed_parts(history: History, assessment: Assessment) -> Warnings:
    """What `_time`, which speaks of the goal and all arms, leaves out."""
    experiment, live = history.experiment, history.live_arms
    comparisons = list(filter(None, map(assessment.comparison, experiment.deciding_metrics)))
    short, ended = {arm for each in comparisons for arm in each.short_arms}, assessment.population.ended
    if arms := [experiment.arms[arm] for arm in sorted(short) if ended or arm in live]:
        effect = "A verdict may not hold there." if ended else "No verdict falls on such an arm until it has."
        yield "cycle", f"Some of the cycle has not compared {listed('arm', arms)} with the control. {effect}"
    for guardrail in (
        comparisons[1:] if live and not (assessment.population.waits_for or experiment.cycle) else ()
    ):
        metric, population = guardrail.metric, guardrail.population
        if population.waits_for in ("cycle", "segment"):
            yield (
                "moving_mix" if population.cycle else "empty_segment",
                f"The guardrail {metric.label!r} weighs segments by their observed shares, so it waits "
                "for a whole day of traffic. Declared shares need no wait.",
            )


def _segments(history: History, population: Population) -> Warnings:
    experiment, seen = history.experiment, population.seen
    names, declared = experiment.segment_names, declared_shares(experiment)
    if population.waits_for == "cycle":
        return
    if population.follows_traffic and (unseen := list(compress(names, seen == 0))):
        effect = (
            "It may come at another time of day, so verdicts wait for it, or for a whole day of traffic."
            if population.waits_for == "segment"
            else "The lifts say nothing about it."
        )
        yield "empty_segment", f"No user has been seen in {listed('segment', unseen)}. {effect}"
    if experiment.mode == "active":
        return
    if declared is not None and (far := shares.far_from(declared, seen)):
        parts = [
            f"{names[j]!r} has {seen[j] / seen.sum():.1%}, not {declared[j]:.1%}" for j in far[:NAMES_SHOWN]
        ]
        yield "share_mismatch", f"The declared shares are far from those of the users: {'; '.join(parts)}."
    importance = np.abs(population.importances) / np.abs(population.importances).sum()
    scarce = (importance * seen.sum() > _UNDERSAMPLED * (seen + 5)) & (seen > 0)
    if scarce.any() and history.live_arms:
        few = listed("segment", list(compress(names, scarce)))
        yield (
            "rare_segment",
            f"Few users come from {few} for the importance given, which slows every verdict.",
        )
