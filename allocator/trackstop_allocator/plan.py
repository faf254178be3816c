"""The plan: all that a sidecar needs to route one experiment. The planner writes it as JSON."""

from typing import Literal

from msgspec import Struct

PLAN_FORMAT = 1


class Plan(Struct, frozen=True, kw_only=True):
    format: int = PLAN_FORMAT
    experiment: str
    uid: int
    """32 random bits, new each time that a name is created. It salts the draw and names the keys."""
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
    probabilities: tuple[tuple[float, ...], ...] | None = None
    """[arm][segment], P(arm | segment) for a new user, with one column when there are no segments.

    None when nobody is enrolled: known users keep their arms, and new ones get the control, outside.
    """
    segment_probabilities: tuple[float, ...] | None = None
    """P(segment) in the active mode, where the allocator picks the segment too."""
    serve: str | None = None
    """Everyone gets this arm, outside the experiment, known users included."""
    disabled: tuple[str, ...] = ()
    """The known users of these arms get the control, outside the experiment."""
    external: bool = False
    """Another system assigns arms, so the answer is the control, outside the experiment."""
