"""The plan that sidecars route by."""

from trackstop.planner.history import History
from trackstop_allocator.plans.plan import LayerRange, Plan


def plan_of(history: History, *, uid: int, shards: int) -> Plan:
    """Nothing that this reads changes without a new epoch, so one epoch never has two plans."""
    experiment, epoch = history.experiment, history.epochs[-1]
    split = epoch.probabilities if epoch.enrols else None
    layer = experiment.layer
    is_gated = experiment.traffic < 1 or layer is not None
    return Plan(
        experiment=experiment.name,
        uid=uid,
        shards=shards,
        epoch=epoch.number,
        state=history.state,
        arms=experiment.arms,
        segments=experiment.segment_names if experiment.reads_segments else (),
        default_segment=experiment.default_segment if experiment.reads_segments else None,
        probabilities=None if is_gated else split,
        segment_probabilities=epoch.segment_probabilities,
        serve=experiment.arms[0] if history.state == "paused" else history.serve,
        disabled=history.disabled,
        external=experiment.external,
        gated_probabilities=split if is_gated else None,
        traffic=experiment.traffic,
        highest_traffic=max(history.earlier_traffic, experiment.traffic),
        layer=None if layer is None else LayerRange(name=layer.name, start=layer.start, end=layer.end),
        overrides=dict(experiment.overrides),
        values=experiment.values,
    )
