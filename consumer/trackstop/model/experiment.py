"""An experiment as typed, frozen values. `experiment_schema` validates a document into one.

These structs are stored, so a new field needs a default and no field is ever renamed.
"""

from typing import Literal

from msgspec import Struct

from trackstop.model.units import HOUR, MINUTE, Micros

Mode = Literal["active", "proportional", "agnostic", "oblivious"]
MethodName = Literal["epoch", "glr"]
Threshold = Literal["stylised", "proven"]
Tracking = Literal["direct", "cumulative"]
OnDecision = Literal["hold", "ship_best", "control"]
FamilyName = Literal["bernoulli", "gaussian", "poisson"]
Goal = Literal["increase", "decrease"]

WHOLE_POPULATION = "all"
"""The name of the only segment of an experiment that reads none."""


class Metric(Struct, frozen=True, kw_only=True):
    name: str
    family: FamilyName = "bernoulli"
    window: Micros = HOUR
    goal: Goal = "increase"
    cap: float | None = None
    """One user's outcome is clipped to [-cap, cap]."""
    variances: tuple[tuple[float, ...], ...] | None = None
    """Known Gaussian variances, [arm][declared segment]. Without them each cell's is estimated."""
    spread: float | None = None
    """Oblivious Gaussian with known variances: half the range of an arm's segment means (the paper's M)."""


class Segment(Struct, frozen=True, kw_only=True):
    """Either every segment of an experiment has a share or none has; likewise an importance."""

    name: str
    share: float | None = None
    importance: float | None = None


class Margin(Struct, frozen=True, kw_only=True):
    """The smallest gain that matters: in the metric's units, or a fraction of the control's mean."""

    size: float = 0.0
    relative: bool = False


class Experiment(Struct, frozen=True, kw_only=True):
    name: str
    arms: tuple[str, ...]
    """The first is the control."""
    metric: Metric
    segments: tuple[Segment, ...] = ()
    mode: Mode = "proportional"
    method: MethodName = "epoch"
    threshold: Threshold = "stylised"
    tracking: Tracking = "direct"
    delta: float = 0.05
    margin: Margin = Margin()
    on_decision: OnDecision = "hold"
    lateness: Micros = 10 * MINUTE
    cycle: Micros | None = None
    max_users: int | None = None
    deadline: Micros | None = None
    default_segment: str | None = None
    split: tuple[float, ...] | None = None
    """Fixed probabilities by arm. They sum to 1."""
    external: bool = False

    @property
    def reads_segments(self) -> bool:
        return bool(self.segments) and self.mode != "oblivious"

    @property
    def segment_names(self) -> tuple[str, ...]:
        """The segments that users are counted in: the last axis of every array of counts."""
        if self.reads_segments:
            return tuple(segment.name for segment in self.segments)
        return (WHOLE_POPULATION,)
