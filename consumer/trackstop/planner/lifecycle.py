"""What an operator can do to an experiment.

Each function returns the new ledger, or the old one for a harmless repeat. It raises RefusedError for a
change that the experiment's state does not allow, and InvalidInputError for an arm that does not exist.
"""

import numpy as np
from msgspec.structs import replace

from trackstop.model import limits
from trackstop.model.counts import Counts
from trackstop.model.experiment import Experiment
from trackstop.model.units import Micros
from trackstop.planner import edits, verdicts
from trackstop.planner.history import Change, Ledger
from trackstop.planner.methods.evidence import Allocation
from trackstop.planner.publishing import first_epoch, open_epoch
from trackstop.planner.step import freeze, read
from trackstop_allocator.errors import InvalidInputError, RefusedError

_RESERVED_EPOCHS = 2_000
"""Kept for growth, verdicts and whatever takes traffic away, none of which is ever refused."""


def start(experiment: Experiment, *, now: Micros, by: str, assigned_elsewhere: bool = False) -> Ledger:
    """`assigned_elsewhere` is for data that none of this ledger's plans assigned, such as a file."""
    ledger = Ledger(experiment=experiment, started_at=now, changes=(Change(at=now, by=by, action="start"),))
    return replace(
        ledger, epochs=(first_epoch(ledger, assigned_elsewhere=assigned_elsewhere or experiment.external),)
    )


def edit(
    ledger: Ledger, experiment: Experiment, *, now: Micros, by: str, counts: Counts | None = None
) -> Ledger:
    """The question asked may change only if `counts` show that there is no evidence yet."""
    old = ledger.experiment
    if experiment == old:
        return ledger
    _require_room(ledger, "edited")
    has_evidence = (
        counts is None or bool(ledger.rulings) or bool(counts.mature_users.any() or counts.total.any())
    )
    edits.check(ledger, experiment, has_evidence=has_evidence)
    change = Change(
        at=now, by=by, action="edit", reason=f"changed {', '.join(edits.changed_keys(old, experiment))}"
    )
    serve = ledger.serve
    if experiment.on_decision != old.on_decision:
        # A winner takes counts to choose, so that is left to the next step.
        serve = experiment.arms[0] if ledger.decided and experiment.on_decision == "control" else None
    edited = ledger.changed(change, experiment=experiment, serve=serve)
    last, allocation = ledger.epochs[-1], None
    same_choice = (old.arms, old.mode, old.split, None) == (
        experiment.arms,
        experiment.mode,
        None,
        experiment.split,
    )
    if same_choice and has_evidence and last.probabilities and last.enrols:
        segments = np.array(last.segment_probabilities) if last.segment_probabilities else None
        allocation = Allocation(np.array(last.probabilities), segments)
    return open_epoch(edited, now, allocation)


def pause(ledger: Ledger, *, now: Micros, by: str, reason: str = "") -> Ledger:
    """Give everyone the control, outside the experiment, until `resume`."""
    if ledger.state == "paused":
        return ledger
    _require_not_stopped(ledger, "paused")
    return open_epoch(
        ledger.changed(Change(at=now, by=by, action="pause", reason=reason), state="paused"), now
    )


def resume(ledger: Ledger, *, now: Micros, by: str, reason: str = "") -> Ledger:
    if ledger.state in ("running", "decided"):
        return ledger
    _require_room(ledger, "resumed")
    change = Change(at=now, by=by, action="resume", reason=reason)
    return open_epoch(ledger.changed(change, state="decided" if ledger.decided else "running"), now)


def stop(
    ledger: Ledger, counts: Counts, *, serve: str | None = None, now: Micros, by: str, reason: str = ""
) -> Ledger:
    """End the experiment for good, freeze its report, and give everyone `serve`, or else the control.

    Naming another arm later changes what is served, and nothing else.
    """
    if serve is not None:
        _require_arm(ledger, serve)
        if serve in ledger.disabled:
            raise RefusedError(f"arm {serve!r} was disabled, so it cannot be served")
    change = Change(at=now, by=by, action="stop", reason=reason)
    if ledger.state == "stopped":
        if serve in (None, ledger.serve):
            return ledger
        return reroute(ledger.changed(change, serve=serve), now)
    reading = read(ledger, counts)
    ruled = verdicts.rule(ledger, reading, now)
    return freeze(
        ruled.changed(change, state="stopped", serve=serve or ledger.experiment.arms[0]), counts, reading, now
    )


def disable(ledger: Ledger, arm: str, *, now: Micros, by: str, reason: str = "") -> Ledger:
    """Switch one arm off for good. Its users get the control, and the decision no longer waits for it."""
    control = ledger.experiment.arms[0]
    _require_arm(ledger, arm)
    if arm == control:
        raise RefusedError(f"{arm!r} is the control, which cannot be disabled; stop the experiment instead")
    if arm in ledger.disabled or (ledger.state == "stopped" and ledger.serve != arm):
        return ledger
    change = Change(at=now, by=by, action="disable", reason=f"{arm}: {reason}" if reason else arm)
    serve = control if ledger.serve == arm else ledger.serve
    return reroute(ledger.changed(change, disabled=(*ledger.disabled, arm), serve=serve), now)


def finished_at(ledger: Ledger) -> Micros | None:
    """When the last user of a stopped experiment is mature, so that counting can end."""
    if ledger.stopped_at is None:
        return None
    return ledger.stopped_at + ledger.experiment.metric.window + ledger.experiment.lateness


def reroute(ledger: Ledger, now: Micros) -> Ledger:
    """Open an epoch. A frozen report keeps its figures, but must still say what is served."""
    ledger = open_epoch(ledger, now)
    if ledger.final_report is None:
        return ledger
    report = replace(ledger.final_report, serving=ledger.serve, epoch=ledger.epochs[-1].number)
    return replace(ledger, final_report=report)


def _require_arm(ledger: Ledger, arm: str) -> None:
    experiment = ledger.experiment
    if arm not in experiment.arms:
        arms = ", ".join(map(repr, experiment.arms))
        raise InvalidInputError(f"{experiment.name!r} has no arm {arm!r}; its arms are {arms}")


def _require_not_stopped(ledger: Ledger, done: str) -> None:
    if ledger.state == "stopped":
        raise RefusedError(
            f"{ledger.experiment.name!r} is stopped and cannot be {done}; use a new name, or delete it"
        )


def _require_room(ledger: Ledger, done: str) -> None:
    _require_not_stopped(ledger, done)
    if ledger.epochs[-1].number >= limits.MAX_EPOCH - _RESERVED_EPOCHS:
        raise RefusedError(
            f"{ledger.experiment.name!r} cannot be {done}: it is near {limits.MAX_EPOCH:,} epochs, the limit"
        )
