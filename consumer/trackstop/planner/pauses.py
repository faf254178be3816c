"""When an experiment was paused or ramped, and how much of its users' treatment pauses took away."""

import numpy as np

from trackstop.model.counts import Arrivals
from trackstop.model.experiment import Experiment
from trackstop.model.sums import Floats, Ints
from trackstop.model.units import Micros
from trackstop.planner.history import History

Pauses = list[tuple[Micros, Micros]]


def pauses_of(history: History, arrivals: Arrivals | None, window: Micros) -> Pauses:
    """Ascending. One that still lasts ends, for now, with the window of the last mature user."""
    if arrivals is None:
        return []
    pauses, since = [], None
    for change in history.changes:
        if change.action == "pause":
            since = change.at
        elif change.action == "resume" and since is not None:
            pauses.append((since, change.at))
            since = None
    if since is not None:
        pauses.append((since, max(since, arrivals.complete_until + window)))
    return pauses


def enrolled_part(experiment: Experiment) -> float:
    """The part of new users whom `traffic` and the layer let in."""
    layer = experiment.layer
    return experiment.traffic * (layer.end - layer.start if layer else 1.0)


def visitors_per_user(history: History, arrivals: Arrivals) -> Floats:
    """[T]: one over the part of new users who were enrolled in each slice, so that a ramp is no pattern."""
    now, width = enrolled_part(history.experiment), arrivals.width
    parts = np.full(len(arrivals.slices), now)
    for epoch in reversed(history.epochs):
        if epoch.earlier_part is not None:
            parts += (epoch.earlier_part - now) * (epoch.started_at / width - arrivals.slices).clip(0, 1)
            now = epoch.earlier_part
    visitors: Floats = np.divide(1, parts, out=np.zeros_like(parts), where=parts > 1e-9)
    return visitors


def dilution(history: History, numbers: Ints, mature: Floats, pauses: Pauses, window: Micros) -> float:
    """The part of the mature users' windows that fell in a pause, when everyone got the control.

    `mature` [E, A, J] holds the users of the epochs with these `numbers`.
    Users are taken to arrive evenly within an epoch, and to lose as much as the last of them.
    """
    users = 0.0
    if not pauses or not window or history.experiment.external or not mature.any():
        return 0.0
    by_number = dict(zip(numbers.tolist(), mature.sum(axis=(1, 2)).tolist(), strict=True))
    since, until = np.array(pauses).T
    for epoch, following in zip(history.epochs, history.epochs[1:], strict=False):
        start, end = epoch.started_at, following.started_at
        if by_number.get(epoch.number):
            near = slice(since.searchsorted(end), since.searchsorted(end + window))
            touched = np.minimum((end + window - since[near]) / max(end - start, 1), 1)
            lost = (np.minimum(until[near], end + window) - since[near]) / window
            users += by_number[epoch.number] * float(touched @ lost)
    return min(users / float(mature.sum()), 1.0)
