"""Finds the cell that an exposure belongs to, the same way for streams and for files."""

from collections.abc import Sequence

from trackstop.model.events import Rejected
from trackstop.model.experiment import Experiment
from trackstop_allocator.common.fields import loosely


def place(experiment: Experiment, arm: str, segment: str | None) -> tuple[int, int]:
    """The indices of the arm and the segment. Raises Rejected. Callers on a hot path cache the answer."""
    arm_index = _index_of(experiment.arms, arm)
    if arm_index is None:
        raise Rejected("unknown_arm", f"arm {arm!r} is not in {experiment.name!r}", experiment.name)
    if not experiment.reads_segments:
        return arm_index, 0
    for name in (segment, experiment.default_segment):
        if name and (segment_index := _index_of(experiment.segment_names, name)) is not None:
            return arm_index, segment_index
    problem = f"segment {segment!r} is not in" if segment else "the segment is missing for"
    raise Rejected(
        "unknown_segment", f"{problem} {experiment.name!r}, which has no default_segment", experiment.name
    )


def _index_of(names: Sequence[str], wanted: str) -> int | None:
    """An exact match, or else the only name that differs just in letter case, spaces and Unicode form."""
    if wanted in names:
        return names.index(wanted)
    loose = loosely(wanted)
    matches = [index for index, name in enumerate(names) if loosely(name) == loose]
    return matches[0] if len(matches) == 1 else None
