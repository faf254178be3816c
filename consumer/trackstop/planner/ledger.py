"""Everything that the planner remembers about one experiment.

These structs are stored as JSON, so they hold no NaN or infinity, a new field needs a default, and no
field is ever renamed.
"""

from typing import Literal

from msgspec import Struct

from trackstop.experiment import Experiment
from trackstop.planner.report import Report, State, Verdict
from trackstop.units import Micros

Action = Literal["start", "edit", "pause", "resume", "stop", "disable", "verdict", "decide", "rebuild"]


class Epoch(Struct, frozen=True, kw_only=True):
    """One published set of probabilities. It never changes; the list of them is also the page's history."""

    number: int
    started_at: Micros
    probabilities: tuple[tuple[float, ...], ...] | None
    """[arm][segment], P(arm | segment) for a new user. All 0 while nobody is enrolled; None if external."""
    segment_probabilities: tuple[float, ...] | None = None
    """P(segment) in the active mode."""
    users: int = 0
    """The experiment's users when the epoch began."""
    delta_hat: float = 1.0
    """The experiment's δ̂ when the epoch began."""


class Change(Struct, frozen=True, kw_only=True):
    """A line of the audit trail."""

    at: Micros
    by: str
    action: Action
    reason: str = ""


class Ruling(Struct, frozen=True, kw_only=True):
    """An arm's verdict, and the smallest δ̂ that it has reached since."""

    arm: str
    verdict: Verdict
    at: Micros
    log_delta_hat: float


class Ledger(Struct, frozen=True, kw_only=True):
    experiment: Experiment
    started_at: Micros
    state: State = "running"
    epochs: tuple[Epoch, ...] = ()
    """Only ever appended to, with rising numbers. The last is in force."""
    rulings: tuple[Ruling, ...] = ()
    disabled: tuple[str, ...] = ()
    """Arms that an operator switched off: their users get the control, outside the experiment."""
    serve: str | None = None
    """The arm that everyone gets, once the experiment is stopped or has shipped."""
    stopped_at: Micros | None = None
    final_report: Report | None = None
    """The report as it stood at the stop."""
    changes: tuple[Change, ...] = ()
