"""The plan that sidecars route by."""

from trackstop.planner.history import History
from trackstop_allocator.plans.plan import Plan


def plan_of(history: History, *, uid: int, shards: int) -> Plan:
    """Nothing that this reads changes without a new epoch, so one epoch never has two plans."""
    experiment, epoch = history.experiment, history.epochs[-1]
    return Plan(
        experiment=experiment.name,
        uid=uid,
        shards=shards,
        epoch=epoch.number,
        state=history.state,
        arms=experiment.arms,
        segments=experiment.segment_names if experiment.reads_segments else (),
        default_segment=experiment.default_segment if experiment.reads_segments else None,
        probabilities=epoch.probabilities if epoch.enrols else None,
        segment_probabilities=epoch.segment_probabilities,
        serve=experiment.arms[0] if history.state == "paused" else history.serve,
        disabled=history.disabled,
        external=experiment.external,
    )
