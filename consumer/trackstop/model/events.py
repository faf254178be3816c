"""The two events, and the refusal of a record that is neither."""

from typing import Literal

from msgspec import Struct

from trackstop.model.units import Micros


class Exposure(Struct, frozen=True, gc=False):
    experiment: str
    user: str
    arm: str
    ts: Micros
    segment: str | None = None
    epoch: int | None = None
    anonymous_id: str | None = None
    """Another id of the same visitor. Never equal to `user`."""


class Conversion(Struct, frozen=True, gc=False):
    """At least one of `metric` and `experiment` is set."""

    user: str
    ts: Micros
    metric: str | None = None
    experiment: str | None = None
    value: float = 0.0
    id: str | None = None
    anonymous_id: str | None = None


Event = Exposure | Conversion

Reason = Literal[
    "empty",
    "too_large",
    "malformed",
    "missing_field",
    "bad_field",
    "bad_time",
    "future_time",
    "bad_value",
    "unknown_arm",
    "unknown_segment",
]


class Rejected(Exception):
    """A record cannot be used. `reason` is safe as a metric label; the message may quote the record."""

    def __init__(self, reason: Reason, message: str, experiment: str | None = None) -> None:
        super().__init__(message)
        self.reason: Reason = reason
        self.experiment = experiment
