"""Opens the next epoch, and writes the plan that sidecars route by."""

from typing import Any

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from trackstop.model.sums import Floats
from trackstop.model.units import DAY, Micros
from trackstop.planner.history import Epoch, History, Look
from trackstop.planner.methods import Allocation
from trackstop.planner.population import declared_importances, with_guardrails_served
from trackstop_allocator.plans.plan import LayerRange, Plan, Requirement, Run

_DECIMALS = 6
"""Every epoch is stored for good, and short numbers keep the history small."""
_CYCLES_CUT = 30
"""After so many cycles, a part of one hardly moves a lift."""


def enrols(history: History, users: int) -> bool:
    """Whether new users should enter the experiment."""
    experiment = history.experiment
    if history.state != "running" or (experiment.max_users is not None and users >= experiment.max_users):
        return False
    return any(experiment.split is None or experiment.split[arm] for arm in history.live_arms)


def adapts(history: History, users: int) -> bool:
    """Whether the next epoch's probabilities are the planner's to choose."""
    return (
        history.experiment.split is None
        and history.epochs[-1].probabilities is not None
        and enrols(history, users)
    )


def epoch_due_at(history: History) -> Micros | None:
    """When a `cycle` calls for a new epoch. One that spans days could not be weighed by the day."""
    cycle, last = history.experiment.cycle, history.epochs[-1]
    if not cycle or last.probabilities is None or history.state != "running" or not last.enrols:
        return None
    due = last.started_at + min(cycle // 7, DAY)
    return due if due < history.started_at + _CYCLES_CUT * cycle else None


def open_epoch(
    history: History,
    now: Micros,
    allocation: Allocation | None = None,
    *,
    looks: tuple[Look, ...] = (),
    earlier_part: float | None = None,
    **progress: Any,
) -> History:
    """Append an epoch. Without an `allocation` it has the fixed split, or else an even one.

    `progress` holds the fields of `Epoch` that say how far the experiment has come, or they carry over.
    """
    experiment = history.experiment
    last = history.epochs[-1]
    epoch = replace(
        last,
        number=last.number + 1,
        started_at=max(now, last.started_at),
        looks=looks,
        earlier_part=earlier_part,
        **progress,
    )
    if last.probabilities is None:
        epoch = replace(epoch, split=experiment.split)
    else:
        epoch = _with_probabilities(epoch, history, allocation)
    return replace(history, epochs=(*history.epochs, epoch))


def first_epoch(history: History, *, assigned_elsewhere: bool) -> Epoch:
    epoch = Epoch(number=0, started_at=history.started_at, probabilities=None)
    if assigned_elsewhere:
        return replace(epoch, split=history.experiment.split)
    return _with_probabilities(epoch, history, None)


def _with_probabilities(epoch: Epoch, history: History, allocation: Allocation | None) -> Epoch:
    experiment = history.experiment
    width = len(experiment.segment_names)
    if not enrols(history, epoch.users):
        return replace(
            epoch, probabilities=((0.0,) * width,) * len(experiment.arms), segment_probabilities=None
        )
    if allocation is None:
        parts = _fixed_parts(history)
        probabilities = tuple((part / sum(parts),) * width for part in parts)
    else:
        probabilities = tuple(map(tuple, _rounded(allocation.arms).tolist()))
    segments = None
    if experiment.mode == "active" and experiment.reads_segments:
        chosen = allocation.segments if allocation else None
        if chosen is None:
            chosen = np.abs(np.asarray(declared_importances(experiment)))
        segments = tuple(with_guardrails_served(experiment, chosen / chosen.sum()).tolist())
    weights = None
    if allocation and allocation.weights is not None:
        weights = tuple(map(tuple, allocation.weights.round(_DECIMALS).tolist()))
    return replace(epoch, probabilities=probabilities, segment_probabilities=segments, weights=weights)


def _fixed_parts(history: History) -> list[float]:
    experiment = history.experiment
    if experiment.split is not None:
        return [
            part * (arm not in history.disabled and not history.guardrails_with(arm, "failed"))
            for arm, part in zip(experiment.arms, experiment.split, strict=True)
        ]
    served = set(history.served_arms)
    return [float(arm in served) for arm in range(len(experiment.arms))]


def _rounded(probabilities: Floats) -> Floats:
    """[A, J], with columns that still sum to 1."""
    units = np.rint(probabilities * 10**_DECIMALS)
    units[units.argmax(axis=0), np.arange(units.shape[1])] += 10**_DECIMALS - units.sum(axis=0)
    rounded: Floats = units / 10**_DECIMALS
    return rounded


def plan_of(history: History, *, uid: int, shards: int, first_uid: int | None = None) -> Plan:
    """Nothing that this reads changes without a new epoch, so one epoch never has two plans."""
    experiment, epoch = history.experiment, history.epochs[-1]
    split = epoch.probabilities if epoch.enrols else None
    layer = experiment.layer
    is_gated = experiment.traffic < 1 or layer is not None
    plan = Plan(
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
        run=UNSET if first_uid is None else Run(first_uid=first_uid, number=history.run),
    )
    return _with_requirement(plan, history)


def _with_requirement(plan: Plan, history: History) -> Plan:
    """Moves the split and the served arm to where a sidecar that would misapply them does not look.

    One that skipped `segment_by` would enrol users in the default segment.
    """
    experiment, control = history.experiment, plan.arms[0]
    ships = plan.serve not in (None, control)
    part = history.serve_traffic if ships else 1.0
    used = {"audience": experiment.audience, "segment_by": experiment.segment_by, "serve_traffic": part < 1}
    if not any(used.values()):
        return plan
    requires = Requirement(
        features=tuple(feature for feature, is_used in used.items() if is_used),
        split=plan.split,
        serve=plan.serve,
        audience=experiment.audience,
        segment_by=experiment.segment_by,
        serve_traffic=part,
    )
    serve = control if ships and (experiment.audience or part < 1) else plan.serve
    return replace(plan, probabilities=None, gated_probabilities=None, serve=serve, requires=requires)
