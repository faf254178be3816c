"""One step of the planner. The service, `status`, `analyze` and the simulator all decide here."""

from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from trackstop.model.counts import Counts
from trackstop.model.report import Decision, Report
from trackstop.model.units import Micros, to_iso
from trackstop.planner import comparison, decision, standing, verdicts
from trackstop.planner.assessment import Assessment, Clearance, clearances, delta_hat
from trackstop.planner.estimates import looks_now
from trackstop.planner.history import PLANNER, Change, History
from trackstop.planner.methods import DEFAULT_POLICY, Allocation, Policy
from trackstop.planner.publishing import adapts, enrols, epoch_due_at, open_epoch
from trackstop.planner.report.writing import write_report


@dataclass(frozen=True)
class Step:
    history: History
    """The same object as before, if nothing changed."""
    _assessment: Assessment | None
    """None once the experiment is stopped."""
    _now: Micros

    @cached_property
    def report(self) -> Report:
        """Written on first use: it costs more than the step, and a simulation seldom needs it."""
        if self._assessment is None:
            assert self.history.final_report is not None
            return decision.completed(self.history, self.history.final_report)
        return write_report(self.history, self._assessment, self._now)

    @property
    def decision(self) -> Decision:
        """The report's, without the cost of writing it."""
        if self._assessment is None:
            return self.report.decision
        return decision.decision_of(self.history, self._assessment)

    @property
    def clearances(self) -> list[Clearance | None]:
        """How near each open test is to its end. None for one that is held back, or is not a triangle."""
        return clearances(self.history, self._assessment) if self._assessment else []


def step(history: History, counts: Counts, now: Micros, policy: Policy = DEFAULT_POLICY) -> Step:
    """Store the verdicts that the counts give, act on them and on the limits, and open an epoch if due."""
    if history.state == "stopped":
        if history.verdicts or history.guardrails:
            history = standing.with_final_report_doubted(history, Assessment(history, counts, policy), now)
        return Step(history, None, now)
    assessment = Assessment(history, counts, policy)
    judged = _act(_judged(history, assessment, now), assessment, now)
    if judged.state == "stopped":
        return Step(_frozen(judged, assessment, now), None, now)
    users, mature = int(counts.users.sum()), int(counts.mature_users.sum())
    if _routes_differently(history, judged) or _outgrown(judged, users, mature, now, policy):
        allocation = _allocate(judged, assessment, users, policy)
        judged = _with_epoch(judged, assessment, now, allocation)
    return Step(judged, assessment, now)


def report_of(history: History, counts: Counts, now: Micros) -> Report:
    """The report that `step` would give. No plan is solved for, so it names the epoch that is in force."""
    if history.final_report is not None:
        return decision.completed(history, history.final_report)
    assessment = Assessment(history, counts)
    return write_report(_act(_judged(history, assessment, now), assessment, now), assessment, now)


def stopped(history: History, counts: Counts, change: Change, *, serve: str) -> History:
    """Store the verdicts that the counts give, stop the experiment by `change`, and freeze its report."""
    assessment = Assessment(history, counts)
    judged = _judged(history, assessment, change.at)
    if not judged.decided:
        judged = standing.with_passes_checked(judged, assessment, change.at, judged.winners)
    return _frozen(judged.changed(change, state="stopped", serve=serve), assessment, change.at)


def _judged(history: History, assessment: Assessment, now: Micros) -> History:
    return verdicts.judge(comparison.with_alarms(history, assessment.unbalanced, now), assessment, now)


def _frozen(history: History, assessment: Assessment, now: Micros) -> History:
    """Give a history that has just been stopped its last epoch and its final report."""
    history = _with_epoch(replace(history, stopped_at=now), assessment, now, None)
    return replace(history, final_report=write_report(history, assessment, now))


def _with_epoch(
    history: History, assessment: Assessment, now: Micros, allocation: Allocation | None
) -> History:
    return open_epoch(
        history,
        now,
        allocation,
        looks=looks_now(history, assessment),
        users=int(assessment.counts.users.sum()),
        mature_users=int(assessment.counts.mature_users.sum()),
        delta_hat=delta_hat(history, assessment),
    )


def _allocate(history: History, assessment: Assessment, users: int, policy: Policy) -> Allocation | None:
    if not adapts(history, users):
        return None
    batch = policy.epoch_size(users, _cells(history))
    if policy.allocate:
        return policy.allocate(history, assessment.counts, assessment.goal, batch)
    names = history.experiment.arms
    guardrails = {
        arm: [assessment.guardrails(arm)[label] for label in history.guardrails_with(names[arm], "open")]
        for arm in history.live_arms
    }
    return assessment.goal.allocate(history, batch, guardrails)


def _act(history: History, assessment: Assessment, now: Micros) -> History:
    """Change the state, and what is served, as the verdicts and the limits say."""
    decided = history.decided
    # Whoever paused the experiment had a reason, so nothing ships until they resume it.
    if history.state == "running" and decided:
        reason = "the evidence settles the decision"
        history = history.changed(Change(at=now, by=PLANNER, action="decide", reason=reason), state="decided")
    elif history.state == "decided" and not decided and history.serve is None:
        reason = "the decision is open again"
        history = history.changed(Change(at=now, by=PLANNER, action="decide", reason=reason), state="running")
    if history.state == "decided":
        if history.serve is None and (arm := _arm_to_ship(history, assessment)):
            change = Change(at=now, by=PLANNER, action="decide", reason=f"everyone gets {arm}")
            return history.changed(change, serve=arm)
    elif not decided and (limit := _limit_reached(history, assessment, now)):
        history = standing.with_passes_checked(history, assessment, now, history.winners)
        arm = _arm_to_ship(history, assessment) if history.state == "running" else None
        change = Change(at=now, by=PLANNER, action="stop", reason=limit)
        return history.changed(change, state="stopped", serve=arm or history.experiment.arms[0])
    return history


def _arm_to_ship(history: History, assessment: Assessment) -> str | None:
    experiment = history.experiment
    if experiment.on_decision == "hold":
        return None
    best = decision.best_arm(history, assessment) if experiment.on_decision == "ship_best" else None
    if best is None:
        return experiment.arms[0]
    return None if decision.doubt(history, assessment, best) else best


def _limit_reached(history: History, assessment: Assessment, now: Micros) -> str | None:
    experiment, limit, counts = history.experiment, history.experiment.max_users, assessment.counts
    if experiment.deadline is not None and now >= experiment.deadline:
        return f"the deadline, {to_iso(experiment.deadline)}, has passed"
    if limit is None or counts.is_at_fault or any(map(assessment.is_silent, experiment.deciding_metrics)):
        return None
    # Enrolment closed at the limit. Stopping then would have thrown away everyone who was not yet mature.
    deciding = filter(None, map(counts.of, experiment.deciding_metrics))
    if all(counted.mature.users.sum() >= limit and not counted.inside_backfill for counted in deciding):
        return f"max_users, {limit:,}, is reached"
    return None


def _routes_differently(old: History, new: History) -> bool:
    def routing(history: History) -> tuple[object, ...]:
        return history.state, history.serve, len(history.verdicts), len(history.guardrails), history.live_arms

    return new is not old and routing(old) != routing(new)


def _outgrown(history: History, users: int, mature: int, now: Micros, policy: Policy) -> bool:
    """Both kinds of growth are geometric, so a billion users take a few hundred epochs and idleness none."""
    last = history.epochs[-1]
    if last.probabilities is not None and last.enrols != enrols(history, users):
        return True
    if history.state != "running" or not last.enrols:
        return False
    cells = _cells(history)
    if users >= last.users + policy.epoch_size(last.users, cells):
        return True
    if (due := epoch_due_at(history)) and now >= due and users >= last.users + policy.epoch_size(0, cells):
        return True
    # After a burst, what is known can grow manyfold while the users hardly do.
    return mature >= 2 * last.mature_users + policy.epoch_size(0, cells)


def _cells(history: History) -> int:
    return len(history.experiment.arms) * len(history.experiment.segment_names)
