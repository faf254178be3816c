"""The events, and the refusal of a record that is none."""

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
    covariates: dict[str, float] | None = None
    """Finite numbers known before the exposure, by name."""
    had_placeholder: bool = False
    """One of the record's ids was a placeholder, and was left out."""


class Conversion(Struct, frozen=True, gc=False):
    """At least one of `metric` and `experiment` is set."""

    user: str
    ts: Micros
    metric: str | None = None
    experiment: str | None = None
    value: float = 0.0
    id: str | None = None
    anonymous_id: str | None = None
    currency: str | None = None
    """In capitals."""
    value_problem: str | None = None
    """Why the record's value cannot be used. `value` is then 0, and only a metric that sums values minds."""
    had_placeholder: bool = False


class Identify(Struct, frozen=True, gc=False):
    """Says that two ids are one person, for every experiment."""

    user: str
    anonymous_id: str
    """Never equal to `user`."""
    ts: Micros


Event = Exposure | Conversion | Identify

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
    "placeholder_id",
]


class Rejected(Exception):
    """A record cannot be used. `reason` is safe as a metric label; the message may quote the record."""

    def __init__(self, reason: Reason, message: str, experiment: str | None = None) -> None:
        super().__init__(message)
        self.reason: Reason = reason
        self.experiment = experiment
        self.metric: str | None = None
        """The event name of a rejected conversion, which may concern several experiments."""
