"""Warnings about the evidence itself: what it cannot show yet, and how far its verdicts can be trusted."""

from itertools import compress

import numpy as np

from trackstop.model.experiment import Metric
from trackstop.model.report import name_list
from trackstop.planner import standing, streams
from trackstop.planner.assessment import Assessment
from trackstop.planner.decision import best_arm, harmed_segments, short_runs
from trackstop.planner.history import History
from trackstop.planner.methods.evidence import Evidence
from trackstop.planner.wording import Warnings, listed

_OVERDISPERSED = 1.25
_FAR_OVERDISPERSED = 10
_MANY_PAIRS = 2_000


def harm_warnings(history: History, harms: list[tuple[int, Metric]]) -> Warnings:
    for arm, metric in harms:
        yield (
            "early_harm",
            f"Arm {history.experiment.arms[arm]!r} is clearly doing worse on {metric.title!r}, counting "
            "users whose outcome is not final. It may only be slower. If it is broken, disable it.",
        )


def stream_warnings(history: History, assessment: Assessment) -> Warnings:
    for stream in dict.fromkeys(stream for found in assessment.streams.values() for stream in found):
        yield from streams.silence_warnings(stream)
    yield from streams.silent_arm_warnings(history, assessment.counts)


def uncounted_metrics(assessment: Assessment) -> Warnings:
    experiment = assessment.experiment
    if missing := [metric for metric in experiment.all_metrics if assessment.counts.of(metric) is None]:
        held = " No arm can ship until then." if any(metric.tolerance for metric in missing) else ""
        yield (
            "uncounted_metric",
            f"Nothing has been counted for the {listed('metric', [metric.label for metric in missing])}. "
            f"Run `trackstop rebuild` to count the experiment's events again.{held}",
        )


def evidence_warnings(history: History, assessment: Assessment) -> Warnings:
    """For an experiment that has mature users."""
    yield from _thin_goal(history, assessment)
    yield from _thin_guardrails(history, assessment)
    yield from _dispersion(assessment)
    yield from (("verdict_in_doubt", doubt.message) for doubt in standing.doubts(history, assessment))
    yield from _limits_of_verdicts(history, assessment)


def _withheld(evidence: Evidence) -> bool:
    """Whether a verdict that the estimate points to is not even being tested."""
    below_margin = evidence.margin > max(evidence.gain or 0, 0)
    return not evidence.log_risks or (below_margin and "no_gain" not in evidence.log_risks)


def _lacks_baseline(evidence: Evidence) -> bool:
    """The first users of any experiment show no mean yet, which is not worth a warning."""
    question = evidence.question
    return question is not None and question.lift.pairs >= _MANY_PAIRS and question.lift.baseline_may_be_zero


def _thin_goal(history: History, assessment: Assessment) -> Warnings:
    experiment, goal = history.experiment, assessment.goal
    names, matters = experiment.arms, goal.importances != 0
    lacking = goal.unmet & matters
    stuck = [arm for arm in history.open_arms if _withheld(goal.evidence[arm - 1])]
    if blocked := [arm for arm in stuck if lacking[arm - 1].any()]:
        arms = listed("arm", [names[arm] for arm in blocked])
        segments = list(compress(experiment.segment_names, lacking[np.array(blocked) - 1].any(axis=0)))
        where = f" in {listed('segment', segments)}" if experiment.reads_segments else ""
        yield "thin_data", f"Too few users are mature{where} to compare {arms} with the control."
    stuck = [] if goal.population.waits_for else [arm for arm in stuck if arm not in blocked]
    if small := [arm for arm in stuck if assessment.goal_comparison.lacks_users(arm)]:
        yield (
            "thin_data",
            f"No verdict falls on {listed('arm', [names[arm] for arm in small])} until each has "
            f"{experiment.least_users:,} mature users, and the control too (min_users).",
        )
    if experiment.margin.relative and (
        empty := [arm for arm in history.open_arms if _lacks_baseline(goal.evidence[arm - 1])]
    ):
        yield (
            "empty_baseline",
            "The margin is a percentage, and the control's mean is still indistinguishable from 0, so "
            f"{listed('arm', [names[arm] for arm in empty])} may never end. "
            "If that lasts, use an absolute margin.",
        )
    if flat := [names[arm] for arm in stuck if arm not in small]:
        yield (
            "thin_data",
            f"Too few outcomes have been seen to compare {listed('arm', flat)} with the control.",
        )
    left_out = (goal.unmet & ~matters).any(axis=0) & (goal.population.importances != 0)
    if left_out.any():
        segments = list(compress(experiment.segment_names, left_out))
        yield (
            "rare_segment",
            f"Too few users come from {listed('segment', segments)} "
            "to compare every arm. Such an arm's lift leaves them out until there are more.",
        )


def _thin_guardrails(history: History, assessment: Assessment) -> Warnings:
    names = history.experiment.arms
    for metric in () if history.decided else history.experiment.guardrails:
        waiting = [arm for arm in history.live_arms if not history.stored_guardrail(names[arm], metric.label)]
        questions = {
            names[arm]: found for arm in waiting if (found := assessment.guardrails(arm)[metric.label])
        }
        assert metric.tolerance is not None
        if metric.tolerance.relative and any(not each.lift.baseline for each in questions.values()):
            yield (
                "empty_baseline",
                f"The guardrail {metric.label!r} stays open, because its tolerance is a percentage and the "
                "control has no such events. Give it an absolute tolerance, such as tolerance = 0.001.",
            )
        elif thin := [
            arm for arm, each in questions.items() if not each.held and "better" not in each.log_risks
        ]:
            yield (
                "thin_data",
                f"Too few outcomes have been seen for {listed('arm', thin)} to pass the guardrail "
                f"{metric.label!r}. With a cap, it can pass on few outcomes.",
            )


def _dispersion(assessment: Assessment) -> Warnings:
    if assessment.experiment.method != "glr" or not assessment.experiment.metric.reducer.is_count:
        return
    cells = assessment.counts.goal.mature.pooled()
    if cells.total.sum() >= 1_000 and (ratio := cells.scatter.sum() / cells.total.sum()) > _OVERDISPERSED:
        yield (
            "overdispersed",
            f'The counts vary {ratio:.1f} times as much as Poisson counts do, so method "glr" '
            'understates the risk. Method "epoch" does not assume a variance.',
        )


def _has_long_tail(metric: Metric, assessment: Assessment) -> bool:
    counted = assessment.counts.of(metric)
    if not metric.reducer.is_count or counted is None:
        return metric.reducer.takes_values
    return bool(counted.everyone.scatter.sum() > _FAR_OVERDISPERSED * counted.everyone.total.sum())


def _limits_of_verdicts(history: History, assessment: Assessment) -> Warnings:
    experiment = history.experiment
    unbounded = [
        metric.title
        for metric in experiment.deciding_metrics
        if metric.cap is None and metric.variances is None and _has_long_tail(metric, assessment)
    ]
    if unbounded:
        yield (
            "uncapped",
            f"There is no cap on the {listed('metric', unbounded)}. A large outcome that is too rare to have "
            "been seen, such as a time-out or a big order, could turn a verdict round, and delta does not "
            "cover that. Set cap to the most that one user can count for.",
        )
    if (best := best_arm(history, assessment)) and (segments := harmed_segments(assessment, best)):
        yield (
            "segment_harm",
            f"Arm {best!r} is better over all, but proven worse in {listed('segment', segments)}. "
            "Find out why before everyone there gets it.",
        )
    if short := short_runs(history, assessment):
        yield (
            "short_run",
            f"The verdict on {listed('arm', short)} rests on under a week of users. It may be a novelty that "
            'wears off, or hold on some weekdays only. Set cycle = "7d" to wait for a whole week.',
        )
    if len(winners := history.winners) > 1 and (experiment.find != "best" or history.state == "stopped"):
        remedy = "" if experiment.find == "best" else ' Set find = "best" to compare them with each other.'
        yield (
            "best_unproven",
            f"Arms {name_list(winners)} all beat the control, but none is proven the best of them.{remedy}",
        )
