"""Reads the MEANS file: what the arms truly do, for `plan` and `simulate`. Every message names its key."""

import os
from collections.abc import Mapping

import numpy as np

from trackstop.config.document_checks import refuse, table_of
from trackstop.config.documents import load_document
from trackstop.model import limits
from trackstop.model.experiment import Experiment
from trackstop.model.sums import Floats
from trackstop.simulation.traffic import Drift, Traffic
from trackstop_allocator.errors import InvalidInputError

_SHARE_TOLERANCE = 0.011  # Three shares written as 0.33 are meant to sum to 1.
_MAX_FACTORS = 10_000
_MAX_DEPTH = 6

Means = str | os.PathLike[str] | Mapping[str, object]
"""The path of a means file, or its content."""


def load_traffic(means: Means, experiment: Experiment) -> Traffic:
    if not isinstance(means, str | os.PathLike):
        return parse_traffic(_plain(means), experiment)
    path = os.fspath(means)
    document = load_document(path)
    try:
        return parse_traffic(document, experiment)
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from None


def _plain(value: object, depth: int = 0) -> object:
    """With Python's lists and numbers in place of tuples and NumPy's types."""
    if depth > _MAX_DEPTH:
        return value
    if isinstance(value, Mapping):
        return {key: _plain(entry, depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry, depth + 1) for entry in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def parse_traffic(document: object, experiment: Experiment) -> Traffic:
    given = table_of("", document, ("means", "variances", "shares", "drift"), required=("means",))
    means = _cells("means", given["means"], experiment)
    _check_range("means", means, experiment)
    drift = _drift(given["drift"]) if "drift" in given else None
    if drift:
        _check_range(
            "drift.factors: the means times the largest factor", means * max(drift.factors), experiment
        )
    return Traffic(
        means=means,
        variances=_variances(given.get("variances"), means, experiment),
        shares=_shares(given["shares"], means.shape[1]) if "shares" in given else None,
        drift=drift,
    )


def _variances(value: object, means: Floats, experiment: Experiment) -> Floats | None:
    metric = experiment.metric
    if metric.family == "bernoulli":  # The mean fixes the variance.
        return None
    if value is None:
        if metric.family == "gaussian" and metric.variances is None:
            refuse("variances", "is missing: a gaussian metric needs them")
        return None if metric.variances is None else np.array(metric.variances)
    if isinstance(value, list):
        variances = _cells("variances", value, experiment)
    else:
        variances = np.full(means.shape, _number("variances", value))
    if metric.family == "poisson" and (variances < means).any():
        refuse("variances", "a count's variance cannot be below its mean; leave them out for Poisson counts")
    if metric.family == "gaussian" and variances.min() <= 0:
        refuse("variances", f"must be above 0, not {variances.min():g}")
    return variances


def _check_range(key: str, means: Floats, experiment: Experiment) -> None:
    family, cap = experiment.metric.family, experiment.metric.cap
    highest = 1.0 if family == "bernoulli" else min(cap or limits.MAX_VALUE, limits.MAX_VALUE)
    lowest = -highest if family == "gaussian" else 0.0
    for arm, mean in zip(experiment.arms, means, strict=True):
        if len(outside := mean[(mean < lowest) | (mean > highest)]):
            hint = (
                "; write 5% as 0.05" if family == "bernoulli" and key == "means" and mean.min() >= 0 else ""
            )
            refuse(key, f"must lie between {lowest:g} and {highest:g}, but {arm!r} has {outside[0]:g}{hint}")


def _cells(key: str, value: object, experiment: Experiment) -> Floats:
    """[A, J]. With one segment, a row may be a bare number."""
    arms, segments = experiment.arms, len(experiment.segments) or 1
    if not isinstance(value, list) or len(value) != len(arms):
        found = f", not {len(value)}" if isinstance(value, list) else ""
        refuse(key, f"must list {len(arms)} rows, one for each arm with the control first{found}")
    rows = [row if isinstance(row, list) else [row] for row in value]
    for arm, row in zip(arms, rows, strict=True):
        if len(row) != segments:
            wanted = f"{segments} numbers, one for each segment" if segments > 1 else "one number"
            refuse(key, f"the row of {arm!r} must have {wanted}, not {len(row)}")
    return np.array([[_number(key, cell) for cell in row] for row in rows])


def _shares(value: object, segments: int) -> Floats:
    if not isinstance(value, list) or len(value) != segments:
        refuse("shares", f"must list {segments} numbers, one for each segment")
    shares = np.array([_number("shares", share) for share in value])
    if shares.min() <= 0 or abs(shares.sum() - 1) > _SHARE_TOLERANCE:
        refuse("shares", "must each be above 0, and sum to 1")
    return np.asarray(shares / shares.sum())


def _drift(value: object) -> Drift:
    keys = ("period_users", "factors")
    given = table_of("drift", value, keys, required=keys)
    period, listed = _number("drift.period_users", given["period_users"]), given["factors"]
    if not 1 <= period <= 1e15 or not period.is_integer():
        refuse("drift.period_users", f"must be a whole number from 1 to 1e15, not {period:g}")
    if not isinstance(listed, list) or not 1 <= len(listed) <= _MAX_FACTORS:
        refuse("drift.factors", f"must list 1 to {_MAX_FACTORS:,} numbers")
    factors = tuple(_number("drift.factors", factor) for factor in listed)
    if min(factors) < 0 or not any(factors):
        refuse("drift.factors", "none may be negative, and one must be above 0")
    return Drift(period_users=int(period), factors=factors)


def _number(key: str, value: object) -> float:
    """Text is accepted because YAML's scalars arrive as text."""
    try:
        number = (
            float(value) if isinstance(value, int | float | str) and not isinstance(value, bool) else None
        )
    except (ValueError, OverflowError):
        number = None
    if number is None or not abs(number) <= limits.MAX_VALUE**2:
        refuse(key, f"must be a finite number of at most {limits.MAX_VALUE**2:g}, not {value!r:.50}")
    return number
