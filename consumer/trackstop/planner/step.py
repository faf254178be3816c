"""One step of the planner. The service, `status`, `analyze` and the simulator all decide here."""

from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from trackstop.model.counts import Counts
from trackstop.model.report import Report
from trackstop.model.units import Micros, to_iso
from trackstop.planner import verdicts
from trackstop.planner.assignment import mismatch_of
from trackstop.planner.history import PLANNER, Change, Ledger
from trackstop.planner.methods.epoch import EpochReading
from trackstop.planner.methods.evidence import Reading
from trackstop.planner.methods.glr import GlrReading
from trackstop.planner.policy import DEFAULT_POLICY, Policy
from trackstop.planner.population import population_of
from trackstop.planner.publishing import adapts, enrols, open_epoch
from trackstop.planner.reporting import write_report


@dataclass(frozen=True)
class Step:
    ledger: Ledger
    """The same object as before, if nothing changed."""
    _counts: Counts
    _reading: Reading | None

    @cached_property
    def report(self) -> Report:
        """Written on first use: it costs more than the decision, and a simulation has no use for it."""
        if self._reading is None:
            assert self.ledger.final_report is not None
            return self.ledger.final_report
        return write_report(self.ledger, self._counts, self._reading)


def step(ledger: Ledger, counts: Counts, now: Micros, policy: Policy = DEFAULT_POLICY) -> Step:
    """Store the verdicts that the counts give, act on them and on the limits, and open an epoch if due."""
    if ledger.state == "stopped":
        return Step(ledger, counts, None)
    reading = read(ledger, counts, policy)
    users, mature = int(counts.users.sum()), int(counts.mature_users.sum())
    judged = _judge(ledger, counts, reading, now)
    if judged.state == "stopped":
        return Step(freeze(judged, counts, reading, now), counts, None)
    if _routes_differently(ledger, judged) or _outgrown(judged, users, mature, policy):
        allocation, batch = None, policy.epoch_size(users, _cells(ledger))
        if adapts(judged, users) and policy.allocate:
            allocation = policy.allocate(judged, counts, reading, batch)
        elif adapts(judged, users):
            allocation = reading.allocate(judged.open_arms, batch)
        risk = verdicts.delta_hat(judged, reading.findings)
        judged = open_epoch(judged, now, allocation, users=users, mature_users=mature, delta_hat=risk)
    return Step(judged, counts, reading)


def report_of(ledger: Ledger, counts: Counts, now: Micros) -> Report:
    """The report that `step` would give. No plan is solved for, so it names the epoch that is in force."""
    if ledger.final_report is not None:
        return ledger.final_report
    reading = read(ledger, counts)
    return write_report(_judge(ledger, counts, reading, now), counts, reading)


def read(ledger: Ledger, counts: Counts, policy: Policy = DEFAULT_POLICY) -> Reading:
    population = population_of(ledger, counts)
    if ledger.experiment.method == "glr":
        return GlrReading(ledger, counts, population)
    return EpochReading(ledger, counts, population, policy)


def freeze(ledger: Ledger, counts: Counts, reading: Reading, now: Micros) -> Ledger:
    """Give a ledger that has just been stopped its last epoch and its final report."""
    ledger = open_epoch(
        replace(ledger, stopped_at=now),
        now,
        users=int(counts.users.sum()),
        mature_users=int(counts.mature_users.sum()),
        delta_hat=verdicts.delta_hat(ledger, reading.findings),
    )
    return replace(ledger, final_report=write_report(ledger, counts, reading))


def _judge(ledger: Ledger, counts: Counts, reading: Reading, now: Micros) -> Ledger:
    """Everything that the counts and the time change, but for the epoch."""
    ledger = verdicts.rule(ledger, reading, now)
    # Whoever paused the experiment had a reason, so nothing ships until they resume it.
    if ledger.state == "running" and ledger.decided:
        change = Change(at=now, by=PLANNER, action="decide", reason="every arm has a verdict")
        ledger = ledger.changed(change, state="decided")
    if ledger.state == "decided":
        if ledger.serve is None and (arm := _arm_to_ship(ledger, counts, reading)):
            change = Change(at=now, by=PLANNER, action="decide", reason=f"everyone gets {arm}")
            return ledger.changed(change, serve=arm)
    elif not ledger.decided and (limit := _limit_reached(ledger, counts, now)):
        arm = _arm_to_ship(ledger, counts, reading) if ledger.state == "running" else None
        change = Change(at=now, by=PLANNER, action="stop", reason=limit)
        return ledger.changed(change, state="stopped", serve=arm or ledger.experiment.arms[0])
    return ledger


def _arm_to_ship(ledger: Ledger, counts: Counts, reading: Reading) -> str | None:
    experiment = ledger.experiment
    if experiment.on_decision == "hold":
        return None
    best = verdicts.best_arm(ledger, reading.findings) if experiment.on_decision == "ship_best" else None
    if best is None:
        return experiment.arms[0]
    return None if mismatch_of(ledger, counts) else best


def _limit_reached(ledger: Ledger, counts: Counts, now: Micros) -> str | None:
    experiment = ledger.experiment
    if experiment.deadline is not None and now >= experiment.deadline:
        return f"the deadline, {to_iso(experiment.deadline)}, has passed"
    # Enrolment closed at the limit. Stopping then would have thrown away everyone who was not yet mature.
    limit = experiment.max_users
    if limit is not None and counts.mature_users.sum() >= limit and not counts.inside_backfill:
        return f"max_users, {limit:,}, is reached"
    return None


def _routes_differently(old: Ledger, new: Ledger) -> bool:
    return (old.state, old.serve, len(old.rulings)) != (new.state, new.serve, len(new.rulings))


def _outgrown(ledger: Ledger, users: int, mature: int, policy: Policy) -> bool:
    """Both kinds of growth are geometric, so a billion users take a few hundred epochs and idleness none."""
    last = ledger.epochs[-1]
    if last.probabilities is not None and last.enrols != enrols(ledger, users):
        return True
    if ledger.state != "running" or not last.enrols:
        return False
    cells = _cells(ledger)
    if users >= last.users + policy.epoch_size(last.users, cells):
        return True
    # After a burst, what is known can grow manyfold while the users hardly do.
    return mature >= 2 * last.mature_users + policy.epoch_size(0, cells)


def _cells(ledger: Ledger) -> int:
    return len(ledger.experiment.arms) * len(ledger.experiment.segment_names)
