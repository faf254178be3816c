"""A slow and obvious count, written from the counting rules alone. It shares no logic with the product.

It sees the whole set of events at once, so it describes events that all arrive within `lateness`.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import msgspec


@dataclass(frozen=True)
class User:
    ts: int
    epoch: int
    arm: str
    segment: str
    outcome: float
    in_two_arms: bool


def count_users(experiment, events, *, epoch_of=lambda exposure: 0):
    """Every user of an `Experiment`, by id.

    An event is an Exposure, a Conversion, or a dict as on the wire with `ts` in microseconds. `epoch_of`
    takes such a dict, for an exposure that has no epoch. An exposure that fits no cell is left out.
    """
    records = [_as_record(event) for event in events]
    exposures, conversions, first_seen, own = defaultdict(list), defaultdict(list), {}, []
    for record in records:
        if record["type"] == "conversion":
            if _is_for(experiment, record):
                conversions[record["user"]].append(record)
                own.append(record)
        elif placed := _place(experiment, record, epoch_of):
            exposures[record["user"]].append(placed)
            own.append(record)
            for name in filter(None, (record["user"], record.get("anonymous_id"))):
                first_seen[name] = min(record["ts"], first_seen.get(name, math.inf))

    # An anonymous id that is linked to a user at or after its first exposure is that user.
    owners = defaultdict(set)
    for record in own:
        if record["ts"] >= first_seen.get(record.get("anonymous_id"), math.inf):
            owners[record["anonymous_id"]].add(record["user"])

    seen_by, converted_by = defaultdict(list), defaultdict(list)
    for name, seen in exposures.items():
        if name not in owners:
            seen_by[name] += seen
        elif min(seen)[0] == first_seen[name]:
            for owner in owners[name]:
                seen_by[owner].append(min(seen))
    for name, converted in conversions.items():
        for owner in owners.get(name, [name]):
            converted_by[owner] += converted

    users = {}
    for name, seen in seen_by.items():
        ts, epoch, arm, segment = min(seen)
        outcome = _outcome(experiment.metric, ts, converted_by[name])
        in_two_arms = len({other[2] for other in seen}) > 1
        users[name] = User(
            ts, epoch, experiment.arms[arm], _segments(experiment)[segment], outcome, in_two_arms
        )
    return users


def count_cells(experiment, events, **options):
    """{(arm, segment): (users, total)}, for the cells that have users."""
    outcomes = defaultdict(list)
    for user in count_users(experiment, events, **options).values():
        outcomes[user.arm, user.segment].append(user.outcome)
    return {cell: (len(values), math.fsum(values)) for cell, values in outcomes.items()}


def cells_of(report, *, mature=False):
    """A report's JSON in the shape of `count_cells`."""
    users, total = ("mature_users", "mature_total") if mature else ("users", "total")
    cells = [cell for cell in report["cells"] if cell[users] or cell[total]]
    return {(cell["arm"], cell["segment"]): (cell[users], cell[total]) for cell in cells}


def _as_record(event):
    if isinstance(event, dict):
        return event
    return {"type": type(event).__name__.lower(), **msgspec.structs.asdict(event)}


def _segments(experiment):
    if experiment.mode == "oblivious" or not experiment.segments:
        return ["all"]
    return [segment.name for segment in experiment.segments]


def _place(experiment, exposure, epoch_of):
    """(ts, epoch, arm, segment): the lowest such tuple is the user's first exposure."""
    segments = _segments(experiment)
    segment = "all" if segments == ["all"] else exposure.get("segment")
    if segment not in segments:
        segment = experiment.default_segment
    if exposure["experiment"] != experiment.name or exposure["arm"] not in experiment.arms or segment is None:
        return None
    epoch = epoch_of(exposure) if exposure.get("epoch") is None else exposure["epoch"]
    return exposure["ts"], epoch, experiment.arms.index(exposure["arm"]), segments.index(segment)


def _is_for(experiment, conversion):
    wanted = {"experiment": experiment.name, "metric": experiment.metric.name}
    return all(conversion.get(field) in (None, value) for field, value in wanted.items())


def _outcome(metric, exposed_at, conversions):
    distinct = {}
    for conversion in conversions:
        moment = (conversion["ts"], conversion.get("value") or 0)
        identity = moment if conversion.get("id") is None else conversion["id"]
        distinct[identity] = min(moment, distinct.get(identity, moment))
    values = [value for ts, value in distinct.values() if exposed_at <= ts <= exposed_at + metric.window]
    outcome = {"bernoulli": min(len(values), 1), "poisson": len(values), "gaussian": math.fsum(values)}[
        metric.family
    ]
    return outcome if metric.cap is None else max(-metric.cap, min(metric.cap, outcome))
