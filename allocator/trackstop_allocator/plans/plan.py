"""The plan: all that a sidecar needs to route one experiment. The planner writes it as JSON."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import isclose
from typing import Any, Literal

from msgspec import UNSET, DecodeError, Struct, UnsetType, json

from trackstop_allocator.common.conditions import load_condition
from trackstop_allocator.common.fields import loosely
from trackstop_allocator.errors import InvalidInputError, NewerFormatError

PLAN_FORMAT = 1
FEATURES: frozenset[str] = frozenset({"audience", "segment_by", "serve_traffic"})
"""Those that a plan may require of this release."""

Probabilities = tuple[tuple[float, ...], ...]
"""[arm][segment], P(arm | segment) for a new user, with one column when there are no segments."""


class LayerRange(Struct, frozen=True, kw_only=True):
    """The users whose position in the named layer is at least `start` and below `end`."""

    name: str
    start: float
    end: float


class Requirement(Struct, frozen=True, kw_only=True):
    """The split and the served arm, for a sidecar that has all the `features`.

    Any other goes by the rest of the plan, as releases 0.1 and 0.2 do. So the writer gives no split there,
    and serves the control in place of an arm that depends on a feature.
    """

    features: tuple[str, ...]
    split: Probabilities | None = None
    serve: str | None = None
    audience: str | None = None
    """A condition's text. A request whose attributes do not meet it gets the control, also after a ship."""
    segment_by: str | None = None
    """The attribute that gives the segment, where a request names none."""
    serve_traffic: float = 1.0
    """The part of the audience that gets `serve`. The rest get the control."""


_NOTHING = Requirement(features=())


class Run(Struct, frozen=True, kw_only=True):
    """Which run of an experiment a plan belongs to. Each has a `uid` of its own."""

    first_uid: int
    number: int


class Plan(Struct, frozen=True, kw_only=True):
    """Sidecars of every release read format 1 and skip the keys that they do not know.

    One that cannot read a plan keeps its last, and would miss a stop. So a new key must be safe to skip,
    or else its feature is named in `requires`.
    """

    format: int = PLAN_FORMAT
    experiment: str
    uid: int
    """32 random bits, new for each run of a name. It salts the draw and names the keys."""
    shards: int
    """How many shards the store has."""
    epoch: int
    """Rises with every change to the plan."""
    state: Literal["running", "paused", "decided", "stopped"]
    arms: tuple[str, ...]
    """The first is the control. Arms are only ever appended, so an index keeps its meaning."""
    segments: tuple[str, ...] = ()
    """Empty when the segment is never read."""
    default_segment: str | None = None
    probabilities: Probabilities | None = None
    """The split, where every new user is enrolled. None makes a sidecar of release 0.1 enrol nobody."""
    segment_probabilities: tuple[float, ...] | None = None
    """P(segment) in the active mode, where the allocator picks the segment too."""
    serve: str | None = None
    """Everyone gets this arm, outside the experiment, known users included.

    Without it, a paused or stopped experiment serves the control.
    """
    disabled: tuple[str, ...] = ()
    """The known users of these arms get the control, outside the experiment."""
    external: bool = False
    """Another system assigns arms, so the answer is the control, outside the experiment."""
    gated_probabilities: Probabilities | None = None
    """The split under a ramp or a layer, where a sidecar that knows neither does not find it."""
    traffic: float = 1.0
    """The part of new users who are enrolled."""
    highest_traffic: float = 1.0
    """At least every `traffic` that the experiment has had. No user beyond it is enrolled."""
    layer: LayerRange | None = None
    overrides: dict[str, str] = {}
    """By user, the arm that they are served outside the experiment."""
    values: tuple[str, ...] | None = None
    """Each arm's flag value, as JSON text."""
    requires: Requirement | UnsetType = UNSET
    run: Run | UnsetType = UNSET
    """Set after a restart."""

    @property
    def missing_features(self) -> set[str]:
        return set() if self.requires is UNSET else set(self.requires.features) - FEATURES

    @property
    def supported(self) -> Requirement:
        """What this sidecar goes by of `requires`: all of it, or nothing."""
        return _NOTHING if self.requires is UNSET or self.missing_features else self.requires

    @property
    def served(self) -> str | None:
        """The arm that this sidecar gives in place of an assignment, if any."""
        return self.serve if self.requires is UNSET or self.missing_features else self.requires.serve

    @property
    def split(self) -> Probabilities | None:
        """None when nobody is enrolled: known users keep their arms, and new ones are left out."""
        if self.requires is not UNSET:
            return None if self.missing_features else self.requires.split
        return self.probabilities if self.gated_probabilities is None else self.gated_probabilities

    @property
    def salt(self) -> bytes:
        """Makes draws and tokens differ between experiments, and between two lives of one name."""
        name = self.experiment.encode()
        return self.uid.to_bytes(4) + len(name).to_bytes(4) + name

    def values_by_arm(self) -> dict[str, Any]:
        """Empty without `values`. Raises InvalidInputError.

        If one number is a float then all are, since a typed getter takes only one of the two kinds.
        """
        try:
            values = [json.decode(text) for text in self.values or ()]
        except (DecodeError, RecursionError) as error:
            raise InvalidInputError(f"the plan has a value that cannot be read: {error}") from None
        if {type(value) for value in values} == {int, float}:
            with suppress(OverflowError):
                values = [float(value) for value in values]
        return dict(zip(self.arms, values, strict=False))


class _Header(Struct):
    format: int = PLAN_FORMAT


def read_plan(document: bytes) -> Plan:
    """A plan that is safe to route by. Raises InvalidInputError or NewerFormatError."""
    try:
        if (found := json.decode(document, type=_Header).format) > PLAN_FORMAT:
            raise NewerFormatError(f"the plan has format {found}, and this release reads {PLAN_FORMAT}")
        plan = json.decode(document, type=Plan)
    except (DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InvalidInputError(f"the plan cannot be read: {error}") from None
    if fault := next(_faults(plan), None):
        raise InvalidInputError(f"the plan cannot be used: {fault}")
    return plan


def _faults(plan: Plan) -> Iterator[str]:
    # The bounds are those of keys.ASSIGNMENT.
    if not 0 < len(plan.arms) <= 2**8 or len(plan.segments) > 2**16:
        yield "it has no arms, or too many arms or segments"
    if not (0 <= plan.uid < 2**32 and 0 <= plan.epoch < 2**32 and 0 < plan.shards < 2**32):
        yield "its uid, epoch or shards is out of range"
    if not {plan.served, *plan.disabled, *plan.overrides.values()} <= {None, *plan.arms}:
        yield "it serves, forces or disables an arm that it does not have"
    if plan.segments and plan.default_segment not in (None, *plan.segments):
        yield "its default segment is not one of its segments"
    if plan.values is not None and not len(plan.values) == len(plan.values_by_arm()) == len(plan.arms):
        yield "its values do not match its arms"
    if not (0 <= plan.traffic <= plan.highest_traffic <= 1 and 0 <= plan.supported.serve_traffic <= 1):
        yield "its traffic is out of range"
    if plan.layer and not 0 <= plan.layer.start < plan.layer.end <= 1:
        yield "its layer's range is out of order"
    try:
        load_condition(plan.supported.audience or "{}")
    except (InvalidInputError, ValueError, RecursionError) as error:
        yield f"its audience cannot be read: {error}"
    if plan.split is None:
        return
    columns = len(plan.segments) or 1
    if [len(row) for row in plan.split] != [columns] * len(plan.arms):
        yield "its probabilities do not match its arms and segments"
    shares = plan.segment_probabilities
    if shares is not None and (len(shares) != columns or not _is_distribution(shares)):
        yield "its segment probabilities are not a distribution over its segments"
    for segment, column in enumerate(zip(*plan.split, strict=True)):
        if (shares is None or shares[segment]) and not _is_distribution(column):
            yield "a segment's probabilities are negative or do not sum to 1"


def _is_distribution(values: Sequence[float]) -> bool:
    return min(values) >= 0 and isclose(sum(values), 1, abs_tol=1e-3)


class SegmentIndex:
    """Matches names as the consumer does: exactly, then `loosely`, then the default."""

    def __init__(self, plan: Plan) -> None:
        self._exact = {name: index for index, name in enumerate(plan.segments)}
        spellings = [loosely(name) for name in plan.segments]
        uses = Counter(spellings)
        self._loose = {spelling: index for index, spelling in enumerate(spellings) if uses[spelling] == 1}
        self._default = None if plan.default_segment is None else self._exact.get(plan.default_segment)

    def find(self, segment: object) -> int | None:
        """The segment's index, which is 0 in a plan without segments. None if nothing matches."""
        if not self._exact:
            return 0
        if isinstance(segment, float) and segment.is_integer():
            segment = int(segment)
        if isinstance(segment, int):
            segment = str(segment).lower()  # As events spell numbers and booleans.
        if not isinstance(segment, str):
            return self._default
        found = self._exact.get(segment)
        return self._loose.get(loosely(segment), self._default) if found is None else found
