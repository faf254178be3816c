"""The reasons for leaving a user out of an experiment, in the order in which they are tried.

To add one, add a line to GATES, its name to `Reason`, and a row to the table in docs/allocator.md.

No gate looks at a new user's draw, and the ramp and the layer have hashes of their own. Otherwise an arm
could affect who is enrolled, and the arms would start with different kinds of user.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from msgspec import Struct
from xxhash import xxh3_64_intdigest

from trackstop_allocator.assignment import Reason
from trackstop_allocator.common.conditions import load_condition, value_at
from trackstop_allocator.common.fields import is_placeholder
from trackstop_allocator.common.keys import ASSIGNMENT
from trackstop_allocator.plans.plan import Plan, SegmentIndex


class Texts(dict[str, str]):
    """Attributes from a query, by dotted name. Each is read as the type that it is compared with."""


class Visit(Struct, gc=False):
    """One request for an arm. Its segment, covariates and attributes are as the caller gave them."""

    user: str
    user_hash: int
    segment: object = None
    expose: bool = True
    covariates: object = None
    attributes: Mapping[str, Any] | None = None
    assignment: bytes = b""
    """The user's packed assignment, once it is known."""


Test = Callable[[Visit], bool]
Stage = Literal["anyone", "new", "enrolled"]


class Gate(NamedTuple):
    reason: Reason
    stage: Stage
    """Whom it applies to. Gates for anyone are tried before Redis is asked."""
    build: Callable[[Plan], Test | None]
    """Makes the test that is true for a user who is left out. None if the plan leaves nobody out this way."""
    is_constant: bool = False
    """A user who has passed it passes it under every later plan, so a cached user is not tested again."""


def _all_if(condition: Callable[[Plan], bool]) -> Callable[[Plan], Test | None]:
    return lambda plan: (lambda _: True) if condition(plan) else None


def _forced_to_disabled_arm(plan: Plan) -> Test | None:
    users = {user for user, arm in plan.overrides.items() if arm in plan.disabled}
    return (lambda visit: visit.user in users) if users else None


def _forced(plan: Plan) -> Test | None:
    return (lambda visit: visit.user in plan.overrides) if plan.overrides else None


def _placeholder(_: Plan) -> Test:
    return lambda visit: is_placeholder(visit.user)


def _outside_audience(plan: Plan) -> Test | None:
    if plan.supported.audience is None:
        return None
    audience = load_condition(plan.supported.audience)

    def test(visit: Visit) -> bool:
        given = visit.attributes
        return not audience.matches(audience.from_texts(given) if type(given) is Texts else given)

    return test


def _outside_audience_of_ship(plan: Plan) -> Test | None:
    return None if plan.served in (None, plan.arms[0]) else _outside_audience(plan)


def beyond_ship(plan: Plan) -> Test | None:
    """True for those whom a gradual ship has not reached. A placeholder may be any number of people."""
    part = plan.supported.serve_traffic
    beyond = _outside(b"ship" + plan.salt, 0, part)
    return (lambda visit: beyond(visit) or is_placeholder(visit.user)) if part < 1 else None


def _outside_layer(plan: Plan) -> Test | None:
    """The salt holds nothing of the experiment, so a user has one position in the layer for all of them."""
    layer = plan.layer
    return None if layer is None else _outside(b"layer" + layer.name.encode(), layer.start, layer.end)


def _beyond(traffic: float, plan: Plan) -> Test | None:
    return _outside(b"ramp" + plan.salt, 0, traffic) if traffic < 1 else None


def _outside(salt: bytes, start: float, end: float) -> Test:
    """A user's position is a salted hash, read as a fraction of 2⁶⁴. No release may change it."""
    first, limit = int(start * 2**64), int(end * 2**64)
    return lambda visit: not first <= xxh3_64_intdigest(salt + visit.user_hash.to_bytes(8)) < limit


def segment_finder(plan: Plan) -> Callable[[Visit], int | None]:
    """Finds the index of the segment that a request names, or else of the one that `segment_by` gives."""
    find, name = SegmentIndex(plan).find, plan.supported.segment_by
    if name is None:
        return lambda visit: find(visit.segment)
    read = value_at(name)

    def by_attribute(visit: Visit) -> int | None:
        if visit.segment not in (None, ""):
            return find(visit.segment)
        given = visit.attributes
        return find(given.get(name) if type(given) is Texts else read(given))

    return by_attribute


def _unknown_segment(plan: Plan) -> Test | None:
    if not plan.segments or plan.segment_probabilities or plan.default_segment is not None:
        return None
    find = segment_finder(plan)
    return lambda visit: find(visit) is None


def _from_later_plan(plan: Plan) -> Test:
    def test(visit: Visit) -> bool:
        arm, segment, _ = ASSIGNMENT.unpack(visit.assignment)
        return arm >= len(plan.arms) or (bool(plan.segments) and segment >= len(plan.segments))

    return test


def _in_disabled_arm(plan: Plan) -> Test:
    return lambda visit: plan.arms[ASSIGNMENT.unpack(visit.assignment)[0]] in plan.disabled


GATES = (
    Gate("not_in_audience", "anyone", _outside_audience_of_ship),
    Gate("stopped", "anyone", _all_if(lambda plan: plan.state == "stopped")),
    Gate("paused", "anyone", _all_if(lambda plan: plan.state == "paused")),
    Gate("decided", "anyone", _all_if(lambda plan: plan.served is not None)),
    Gate("disabled", "anyone", _forced_to_disabled_arm),
    Gate("forced", "anyone", _forced),
    Gate("external", "anyone", _all_if(lambda plan: plan.external)),
    Gate("placeholder_id", "anyone", _placeholder, is_constant=True),
    Gate("not_in_audience", "anyone", _outside_audience),
    Gate("other_layer", "anyone", _outside_layer),
    # The ramp never reached these users, so they cannot be enrolled, and Redis need not be asked.
    Gate("not_in_traffic", "anyone", lambda plan: _beyond(plan.highest_traffic, plan), is_constant=True),
    Gate("unsupported_plan", "new", _all_if(lambda plan: bool(plan.missing_features))),
    Gate("decided", "new", _all_if(lambda plan: plan.split is None and plan.state == "decided")),
    Gate("user_limit", "new", _all_if(lambda plan: plan.split is None)),
    Gate("not_in_traffic", "new", lambda plan: _beyond(plan.traffic, plan)),
    Gate("unknown_segment", "new", _unknown_segment),
    # These two read the assignment alone, so a Route remembers their answer for each assignment.
    Gate("stale_plan", "enrolled", _from_later_plan),
    Gate("disabled", "enrolled", _in_disabled_arm),
)


def gates_of(plan: Plan, stage: Stage, *, for_cached: bool = False) -> tuple[tuple[Reason, Test], ...]:
    """The gates of one stage that this plan uses, in order."""
    chosen = (gate for gate in GATES if gate.stage == stage and not (for_cached and gate.is_constant))
    built = ((gate.reason, gate.build(plan)) for gate in chosen)
    return tuple((reason, test) for reason, test in built if test is not None)
