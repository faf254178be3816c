"""Keeps the experiments of one layer to ranges that do not overlap."""

from collections.abc import Iterable

from trackstop.model.experiment import Experiment
from trackstop.planner.history import History
from trackstop_allocator.errors import RefusedError


def require_free_range(experiment: Experiment, others: Iterable[History]) -> None:
    """Raises RefusedError, naming every other experiment that holds a part of the range.

    An experiment holds its range until it is stopped or deleted. A paused one may resume, and the users of a
    decided one may keep their arms.
    """
    wanted = experiment.layer
    if wanted is None:
        return
    holders = []
    for other in others:
        held = other.experiment.layer
        if held is None or held.name != wanted.name or other.experiment.name == experiment.name:
            continue
        if other.state != "stopped" and held.start < wanted.end and wanted.start < held.end:
            holders.append(
                f"{other.experiment.name!r}, which is {other.state} on [{held.start:g}, {held.end:g}]"
            )
    if holders:
        raise RefusedError(
            f"layer: the range [{wanted.start:g}, {wanted.end:g}] of {wanted.name!r} overlaps "
            f"{' and '.join(holders)}. A range is free again once its experiment is stopped or deleted"
        )
