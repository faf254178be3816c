"""Which edits to a running experiment keep its evidence sound."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from trackstop.model.counts import slice_width
from trackstop.model.experiment import Experiment, Metric
from trackstop.planner.differences import Difference, differences
from trackstop.planner.history import History
from trackstop.planner.population import declared_importances
from trackstop_allocator.errors import RefusedError

_COUNTING_FIELDS = ("name", "family", "window", "cap", "per", "covariate")
_QUESTION_KEYS = ("method", "threshold", "margin", "power", "find", "metric.goal", "metric.spread")
_COUNTED = "users have been counted by the old value"
_ASKED = "it changes the question after evidence has been seen, which voids the error guarantee"


def check(history: History, new: Experiment, *, has_evidence: bool, has_users: bool) -> None:
    """Raises RefusedError with every key at fault, and why."""
    problems = dict(_against_counts(history.experiment, new))
    if has_users:
        problems |= dict(_against_users(history.experiment, new))
    if has_evidence:
        problems = dict(_against_evidence(history, new)) | problems
    if problems:
        reasons = "; ".join(f"{key}: {reason}" for key, reason in problems.items())
        raise RefusedError(
            f"{history.experiment.name!r} cannot take this edit ({reasons}). "
            "Apply the file under a new name, or delete the experiment first"
        )


def _against_counts(old: Experiment, new: Experiment) -> Iterator[tuple[str, str]]:
    for difference in differences(old, new):
        if difference.key in ("name", "external"):
            yield difference.key, _COUNTED
        elif difference.table and difference.field in _COUNTING_FIELDS:
            yield (
                difference.key,
                _COUNTED + ("; add the metric under a new label" if difference.label else ""),
            )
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


def _against_users(old: Experiment, new: Experiment) -> Iterator[tuple[str, str]]:
    if new.layer is None or new.layer == old.layer:
        return
    held = old.layer or replace(new.layer, start=0.0, end=1.0)
    if new.layer.name != held.name or new.layer.start > held.start or new.layer.end < held.end:
        yield (
            "layer",
            "a range can be widened, but any other change would take enrolled users out of their arms",
        )


def _against_evidence(history: History, new: Experiment) -> Iterator[tuple[str, str]]:
    old = history.experiment
    for difference in differences(old, new):
        if difference.key in _QUESTION_KEYS:
            yield difference.key, _ASKED
        elif difference.table == "guardrails" and (problem := _against_guardrail(history, difference)):
            yield difference.key, problem
    if new.least_users < old.least_users:
        yield "min_users", f"it can be raised, but otherwise {_ASKED}"
    if old.metric.variances != (new.metric.variances and new.metric.variances[: len(old.arms)]):
        yield "metric.variances", _ASKED
    if old.segment_names == new.segment_names and not _same_importances(old, new):
        yield "segments", f"importances, or the shares that stand for them, are fixed: {_ASKED}"
    elif history.guardrails and old.guardrails and not _same_importances(old, new, old.guardrails[0]):
        yield "segments", "guardrails weigh segments by their shares, and an arm has passed or failed one"
    if new.delta > old.delta:
        yield "delta", "it can be lowered, but raising it after seeing the evidence voids the error guarantee"
    elif any(
        stored.log_delta_hat > math.log(new.delta)
        for settled in (history.verdicts, history.guardrails)
        for stored in settled
    ):
        yield "delta", "a verdict has already fallen at a higher risk, and is final"
    if (new.cycle or 0) < (old.cycle or 0):
        yield "cycle", f"it can be added or lengthened, but otherwise {_ASKED}"
    if len(new.arms) > len(old.arms) and history.decided:
        yield "arms", "the experiment is decided, and its verdicts have spent the risk that delta allows"
    elif len(new.arms) > len(old.arms) and len(history.verdicts) == len(old.arms) - 1:
        yield "arms", "every arm has a verdict, and those have spent the risk that delta allows"


def _against_guardrail(history: History, difference: Difference) -> str | None:
    """One that is still open for every arm may be loosened or removed, which the audit trail records."""
    if difference.field == "may_be_empty":
        return None
    if history.decided:
        return "the experiment is decided, and its guardrails are part of that decision"
    if difference.label in history.judged_guardrails:
        return "an arm has passed or failed it, and that is final"
    if difference.field == "goal":
        return _ASKED
    return None


def _same_importances(old: Experiment, new: Experiment, metric: Metric | None = None) -> bool:
    before, after = declared_importances(old, metric), declared_importances(new, metric)
    if before is None or after is None:
        return before is after
    return before.shape == after.shape and bool(np.allclose(before, after, rtol=1e-9, atol=0))
