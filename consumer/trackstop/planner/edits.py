"""Which edits to a running experiment keep its evidence sound."""

import math
from collections.abc import Iterator

import numpy as np

from trackstop.model.counts import slice_width
from trackstop.model.experiment import Experiment, Metric
from trackstop.planner.history import History
from trackstop.planner.population import declared_importances
from trackstop_allocator.errors import RefusedError

_COUNTED = "users have been counted by the old value"
_ASKED = "it changes the question after evidence has been seen, which voids the error guarantee"


def changed_keys(old: Experiment, new: Experiment) -> list[str]:
    """As the experiment file spells them."""
    keys = [
        key
        for key in Experiment.__struct_fields__
        if key != "metric" and getattr(old, key) != getattr(new, key)
    ]
    metric = [key for key in Metric.__struct_fields__ if getattr(old.metric, key) != getattr(new.metric, key)]
    return [*keys, *(f"metric.{key}" for key in metric)]


def check(history: History, new: Experiment, *, has_evidence: bool) -> None:
    """Raises RefusedError with every key at fault, and why."""
    problems = dict(_against_counts(history.experiment, new))
    if has_evidence:
        problems = dict(_against_evidence(history, new)) | problems
    if problems:
        reasons = "; ".join(f"{key}: {reason}" for key, reason in problems.items())
        raise RefusedError(
            f"{history.experiment.name!r} cannot take this edit ({reasons}). "
            "Apply the file under a new name, or delete the experiment first"
        )


def _against_counts(old: Experiment, new: Experiment) -> Iterator[tuple[str, str]]:
    for key in changed_keys(old, new):
        if key in ("name", "external", "metric.name", "metric.family", "metric.window", "metric.cap"):
            yield key, _COUNTED
    if new.arms[: len(old.arms)] != old.arms:
        yield (
            "arms",
            "arms can be added at the end, but not removed, renamed or reordered; disable one instead",
        )
    if [segment.name for segment in old.segments] != [segment.name for segment in new.segments]:
        yield "segments", "users have been counted in the old segments, in their order"
    elif old.reads_segments != new.reads_segments:
        yield "mode", 'users are counted without their segments in mode "oblivious", and with them otherwise'
    if slice_width(old) != slice_width(new):
        yield "cycle", "one under a day long sets how arrivals are counted, so it is fixed at the start"


def _against_evidence(history: History, new: Experiment) -> Iterator[tuple[str, str]]:
    old = history.experiment
    for key in changed_keys(old, new):
        if key in ("method", "threshold", "margin", "metric.goal", "metric.spread"):
            yield key, _ASKED
    if old.metric.variances != (new.metric.variances and new.metric.variances[: len(old.arms)]):
        yield "metric.variances", _ASKED
    if old.segment_names == new.segment_names and not _same_importances(old, new):
        yield "segments", f"importances, or the shares that stand for them, are fixed: {_ASKED}"
    if new.delta > old.delta:
        yield "delta", "it can be lowered, but raising it after seeing the evidence voids the error guarantee"
    elif any(stored.log_delta_hat > math.log(new.delta) for stored in history.verdicts):
        yield "delta", "a verdict has already fallen at a higher risk, and is final"
    if (new.cycle or 0) < (old.cycle or 0):
        yield "cycle", f"it can be added or lengthened, but otherwise {_ASKED}"
    if len(new.arms) > len(old.arms) and history.decided:
        yield "arms", "the experiment is decided, and its verdicts have spent the risk that delta allows"


def _same_importances(old: Experiment, new: Experiment) -> bool:
    before, after = declared_importances(old), declared_importances(new)
    if before is None or after is None:
        return before is after
    return bool(np.allclose(before, after, rtol=1e-9, atol=0))
