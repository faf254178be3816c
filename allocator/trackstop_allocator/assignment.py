"""The allocator's answer."""

from typing import Any, Literal

from msgspec import Struct

Reason = Literal[
    "assigned",
    "redis_unavailable",
    "paused",
    "stopped",
    "decided",
    "user_limit",
    "disabled",
    "external",
    "unknown_segment",
    "stale_plan",
    "no_plan",
    "not_in_traffic",
    "other_layer",
    "forced",
    "placeholder_id",
    "unsupported_plan",
    "not_in_audience",
]


class Assignment(Struct, frozen=True, gc=False, omit_defaults=True):
    """Show `arm`. Send an exposure with `arm`, `segment` and `epoch` only if `in_experiment` is true."""

    experiment: str
    arm: str
    segment: str | None
    """The segment of the user's first assignment. None outside the experiment, or if it reads none."""
    epoch: int
    """The epoch of the user's first assignment. Outside the experiment, the plan's."""
    in_experiment: bool
    reason: Reason
    token: str | None = None
    """Where tokens are on: keep it in a cookie, and hand it back with this user's next request."""
    value: Any = None
    """The value of `arm`, inside the experiment or outside. None if the experiment has no `values`."""
