"""Opens the next epoch."""

from typing import Any

import numpy as np
from msgspec.structs import replace

from trackstop.model.counts import Floats
from trackstop.model.units import Micros
from trackstop.planner.history import Epoch, Ledger
from trackstop.planner.methods.evidence import Allocation
from trackstop.planner.population import declared_importances

_DECIMALS = 6
"""Every epoch is stored for good, and short numbers keep the ledger small."""


def enrols(ledger: Ledger, users: int) -> bool:
    """Whether new users should enter the experiment."""
    experiment = ledger.experiment
    if ledger.state != "running" or (experiment.max_users is not None and users >= experiment.max_users):
        return False
    return any(experiment.split is None or experiment.split[arm] for arm in ledger.open_arms)


def adapts(ledger: Ledger, users: int) -> bool:
    """Whether the next epoch's probabilities are the planner's to choose."""
    return (
        ledger.experiment.split is None
        and ledger.epochs[-1].probabilities is not None
        and enrols(ledger, users)
    )


def open_epoch(ledger: Ledger, now: Micros, allocation: Allocation | None = None, **progress: Any) -> Ledger:
    """Append an epoch. Without an `allocation` it has the fixed split, or else an even one.

    `progress` holds the fields of `Epoch` that say how far the experiment has come, or they carry over.
    """
    experiment = ledger.experiment
    last = ledger.epochs[-1]
    epoch = replace(last, number=last.number + 1, started_at=max(now, last.started_at), **progress)
    if last.probabilities is None:
        epoch = replace(epoch, split=experiment.split)
    else:
        epoch = _with_probabilities(epoch, ledger, allocation)
    return replace(ledger, epochs=(*ledger.epochs, epoch))


def first_epoch(ledger: Ledger, *, assigned_elsewhere: bool) -> Epoch:
    epoch = Epoch(number=0, started_at=ledger.started_at, probabilities=None)
    if assigned_elsewhere:
        return replace(epoch, split=ledger.experiment.split)
    return _with_probabilities(epoch, ledger, None)


def _with_probabilities(epoch: Epoch, ledger: Ledger, allocation: Allocation | None) -> Epoch:
    experiment = ledger.experiment
    width = len(experiment.segment_names)
    if not enrols(ledger, epoch.users):
        return replace(
            epoch, probabilities=((0.0,) * width,) * len(experiment.arms), segment_probabilities=None
        )
    if allocation is None:
        parts = _fixed_parts(ledger)
        probabilities = tuple((part / sum(parts),) * width for part in parts)
    else:
        probabilities = tuple(map(tuple, _rounded(allocation.arms).tolist()))
    segments = None
    if experiment.mode == "active" and experiment.reads_segments:
        chosen = allocation.segments if allocation else None
        if chosen is None:
            chosen = np.abs(np.asarray(declared_importances(experiment)))
        segments = tuple((chosen / chosen.sum()).tolist())
    weights = None
    if allocation and allocation.weights is not None:
        weights = tuple(map(tuple, allocation.weights.round(_DECIMALS).tolist()))
    return replace(epoch, probabilities=probabilities, segment_probabilities=segments, weights=weights)


def _fixed_parts(ledger: Ledger) -> list[float]:
    experiment = ledger.experiment
    if experiment.split is not None:
        return [
            part * (arm not in ledger.disabled)
            for arm, part in zip(experiment.arms, experiment.split, strict=True)
        ]
    served = {0, *ledger.open_arms}
    return [float(arm in served) for arm in range(len(experiment.arms))]


def _rounded(probabilities: Floats) -> Floats:
    """[A, J], with columns that still sum to 1."""
    units = np.rint(probabilities * 10**_DECIMALS)
    units[units.argmax(axis=0), np.arange(units.shape[1])] += 10**_DECIMALS - units.sum(axis=0)
    rounded: Floats = units / 10**_DECIMALS
    return rounded
