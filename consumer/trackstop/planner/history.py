"""Everything that the planner remembers about one experiment.

These structs are stored as JSON, so they hold no NaN or infinity, a new field needs a default, and no
field is ever renamed.
"""

from typing import Literal

from msgspec import Struct, field
from msgspec.structs import replace

from trackstop.model.experiment import Experiment
from trackstop.model.report import Report, State, Verdict
from trackstop.model.units import Micros

Action = Literal["start", "edit", "pause", "resume", "stop", "disable", "verdict", "decide", "rebuild"]

PLANNER = "planner"
"""Who made a change that nobody asked for."""


class Epoch(Struct, frozen=True, kw_only=True, gc=False):
    """One published set of probabilities. It never changes; the list of them is also the page's history."""

    number: int
    started_at: Micros
    probabilities: tuple[tuple[float, ...], ...] | None
    """[arm][segment], P(arm | segment) for a new user. All 0 while nobody is enrolled.

    None if another system assigns arms.
    """
    segment_probabilities: tuple[float, ...] | None = None
    """P(segment) in the active mode."""
    users: int = 0
    """The experiment's users when the epoch began."""
    delta_hat: float = 1.0
    """The experiment's δ̂ when the epoch began."""
    mature_users: int = 0
    weights: tuple[tuple[float, ...], ...] | None = None
    """The oracle's weights, [arm][segment], kept only for cumulative tracking."""
    split: tuple[float, ...] | None = None
    """Without `probabilities`, the split that the other system was said to use."""

    @property
    def enrols(self) -> bool:
        return self.probabilities is None or any(map(any, self.probabilities))


class Change(Struct, frozen=True, kw_only=True):
    """A line of the audit trail."""

    at: Micros
    by: str
    action: Action
    reason: str = ""


class StoredVerdict(Struct, frozen=True, kw_only=True):
    """An arm's verdict, and the smallest δ̂ that it has reached since."""

    arm: str
    verdict: Verdict
    at: Micros
    log_delta_hat: float
    multiplicity: float = 1.0
    """The arm was tested at δ over this, and that part of δ is spent."""
    interval: tuple[float, float] | None = None
    relative_interval: tuple[float, float] | None = None
    """As they stood when the verdict fell."""


class History(Struct, frozen=True, kw_only=True):
    experiment: Experiment
    started_at: Micros
    state: State = "running"
    epochs: tuple[Epoch, ...] = ()
    """Only ever appended to, with rising numbers. The last is in force."""
    verdicts: tuple[StoredVerdict, ...] = field(default=(), name="rulings")
    disabled: tuple[str, ...] = ()
    """Arms that an operator switched off: their users get the control, outside the experiment."""
    serve: str | None = None
    """The arm that everyone gets, once the experiment is stopped or has shipped."""
    stopped_at: Micros | None = None
    final_report: Report | None = None
    """The report as it stood at the stop."""
    changes: tuple[Change, ...] = ()
    earlier_traffic: float = 0.0
    """The highest `traffic` that an edit has replaced. Users may have been enrolled up to it."""

    @property
    def open_arms(self) -> list[int]:
        """The arms beside the control that are enabled and have no verdict."""
        closed = {*self.disabled, *(stored.arm for stored in self.verdicts)}
        return [index for index, arm in enumerate(self.experiment.arms) if index and arm not in closed]

    @property
    def decided(self) -> bool:
        return bool(self.verdicts) and not self.open_arms

    def stored_verdict(self, arm: str) -> StoredVerdict | None:
        return next((stored for stored in self.verdicts if stored.arm == arm), None)

    def changed(self, change: Change, **fields: object) -> "History":
        """A copy with new values for `fields`, and the change in its audit trail."""
        return replace(self, changes=(*self.changes, change), **fields)
