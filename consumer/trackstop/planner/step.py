"""One step of the planner. The service, `status`, `analyze` and the simulator all decide here."""

from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from trackstop.model.counts import Counts
from trackstop.model.report import Report
from trackstop.model.units import Micros, to_iso
from trackstop.planner import verdicts
from trackstop.planner.assignment import mismatch_of
from trackstop.planner.history import PLANNER, Change, History
from trackstop.planner.methods.epoch import EpochMethod
from trackstop.planner.methods.evidence import Method
from trackstop.planner.methods.glr import GlrMethod
from trackstop.planner.policy import DEFAULT_POLICY, Policy
from trackstop.planner.population import population_of
from trackstop.planner.publishing import adapts, enrols, open_epoch
from trackstop.planner.reporting import write_report


@dataclass(frozen=True)
class Step:
    history: History
    """The same object as before, if nothing changed."""
    _counts: Counts
    _reading: Method | None

    @cached_property
    def report(self) -> Report:
        """Written on first use: it costs more than the decision, and a simulation has no use for it."""
        if self._reading is None:
            assert self.history.final_report is not None
            return self.history.final_report
        return write_report(self.history, self._counts, self._reading)


def step(history: History, counts: Counts, now: Micros, policy: Policy = DEFAULT_POLICY) -> Step:
    """Store the verdicts that the counts give, act on them and on the limits, and open an epoch if due."""
    if history.state == "stopped":
        return Step(history, counts, None)
    reading = read(history, counts, policy)
    users, mature = int(counts.users.sum()), int(counts.mature_users.sum())
    judged = _judge(history, counts, reading, now)
    if judged.state == "stopped":
        return Step(freeze(judged, counts, reading, now), counts, None)
    if _routes_differently(history, judged) or _outgrown(judged, users, mature, policy):
        allocation, batch = None, policy.epoch_size(users, _cells(history))
        if adapts(judged, users) and policy.allocate:
            allocation = policy.allocate(judged, counts, reading, batch)
        elif adapts(judged, users):
            allocation = reading.allocate(judged.open_arms, batch)
        risk = verdicts.delta_hat(judged, reading.findings)
        judged = open_epoch(judged, now, allocation, users=users, mature_users=mature, delta_hat=risk)
    return Step(judged, counts, reading)


def report_of(history: History, counts: Counts, now: Micros) -> Report:
    """The report that `step` would give. No plan is solved for, so it names the epoch that is in force."""
    if history.final_report is not None:
        return history.final_report
    reading = read(history, counts)
    return write_report(_judge(history, counts, reading, now), counts, reading)


def read(history: History, counts: Counts, policy: Policy = DEFAULT_POLICY) -> Method:
    population = population_of(history, counts)
    if history.experiment.method == "glr":
        return GlrMethod(history, counts, population)
    return EpochMethod(history, counts, population, policy)


def freeze(history: History, counts: Counts, reading: Method, now: Micros) -> History:
    """Give a history that has just been stopped its last epoch and its final report."""
    history = open_epoch(
        replace(history, stopped_at=now),
        now,
        users=int(counts.users.sum()),
        mature_users=int(counts.mature_users.sum()),
        delta_hat=verdicts.delta_hat(history, reading.findings),
    )
    return replace(history, final_report=write_report(history, counts, reading))


def _judge(history: History, counts: Counts, reading: Method, now: Micros) -> History:
    """Everything that the counts and the time change, but for the epoch."""
    history = verdicts.rule(history, reading, now)
    # Whoever paused the experiment had a reason, so nothing ships until they resume it.
    if history.state == "running" and history.decided:
        change = Change(at=now, by=PLANNER, action="decide", reason="every arm has a verdict")
        history = history.changed(change, state="decided")
    if history.state == "decided":
        if history.serve is None and (arm := _arm_to_ship(history, counts, reading)):
            change = Change(at=now, by=PLANNER, action="decide", reason=f"everyone gets {arm}")
            return history.changed(change, serve=arm)
    elif not history.decided and (limit := _limit_reached(history, counts, now)):
        arm = _arm_to_ship(history, counts, reading) if history.state == "running" else None
        change = Change(at=now, by=PLANNER, action="stop", reason=limit)
        return history.changed(change, state="stopped", serve=arm or history.experiment.arms[0])
    return history


def _arm_to_ship(history: History, counts: Counts, reading: Method) -> str | None:
    experiment = history.experiment
    if experiment.on_decision == "hold":
        return None
    best = verdicts.best_arm(history, reading.findings) if experiment.on_decision == "ship_best" else None
    if best is None:
        return experiment.arms[0]
    return None if mismatch_of(history, counts) else best


def _limit_reached(history: History, counts: Counts, now: Micros) -> str | None:
    experiment = history.experiment
    if experiment.deadline is not None and now >= experiment.deadline:
        return f"the deadline, {to_iso(experiment.deadline)}, has passed"
    # Enrolment closed at the limit. Stopping then would have thrown away everyone who was not yet mature.
    limit = experiment.max_users
    if limit is not None and counts.mature_users.sum() >= limit and not counts.inside_backfill:
        return f"max_users, {limit:,}, is reached"
    return None


def _routes_differently(old: History, new: History) -> bool:
    return (old.state, old.serve, len(old.verdicts)) != (new.state, new.serve, len(new.verdicts))


def _outgrown(history: History, users: int, mature: int, policy: Policy) -> bool:
    """Both kinds of growth are geometric, so a billion users take a few hundred epochs and idleness none."""
    last = history.epochs[-1]
    if last.probabilities is not None and last.enrols != enrols(history, users):
        return True
    if history.state != "running" or not last.enrols:
        return False
    cells = _cells(history)
    if users >= last.users + policy.epoch_size(last.users, cells):
        return True
    # After a burst, what is known can grow manyfold while the users hardly do.
    return mature >= 2 * last.mature_users + policy.epoch_size(0, cells)


def _cells(history: History) -> int:
    return len(history.experiment.arms) * len(history.experiment.segment_names)
