"""The plan that sidecars route by."""

from trackstop.planner.history import Ledger
from trackstop_allocator.plans.plan import Plan


def plan_of(ledger: Ledger, *, uid: int, shards: int) -> Plan:
    """Nothing that this reads changes without a new epoch, so one epoch never has two plans."""
    experiment, epoch = ledger.experiment, ledger.epochs[-1]
    return Plan(
        experiment=experiment.name,
        uid=uid,
        shards=shards,
        epoch=epoch.number,
        state=ledger.state,
        arms=experiment.arms,
        segments=experiment.segment_names if experiment.reads_segments else (),
        default_segment=experiment.default_segment if experiment.reads_segments else None,
        probabilities=epoch.probabilities if epoch.enrols else None,
        segment_probabilities=epoch.segment_probabilities,
        serve=experiment.arms[0] if ledger.state == "paused" else ledger.serve,
        disabled=ledger.disabled,
        external=experiment.external,
    )
