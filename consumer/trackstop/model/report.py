"""The report: the same JSON from `status`, `analyze` and the API. It never holds NaN or infinity."""

from typing import Literal

from msgspec import Struct

State = Literal["running", "paused", "decided", "stopped"]
Verdict = Literal["undecided", "better", "worse", "no_gain"]
WarningKind = Literal[
    "sample_ratio",
    "lost_events",
    "rejected",
    "two_arms",
    "verdict_in_doubt",
    "unplanned_users",
    "thin_data",
    "empty_segment",
    "rare_segment",
    "share_mismatch",
    "moving_mix",
    "cycle",
    "backfill",
    "overdispersed",
    "diluted",
    "unserved_arm",
    "user_limit",
    "nothing_to_compare",
    "data_file",
]
GuardrailStatus = Literal["open", "passed", "failed"]
Interval = tuple[float, float]


class Decision(Struct, frozen=True, kw_only=True):
    """What a team should do. `status`, the page, Prometheus and the alert hook all act on this."""

    action: Literal["wait", "ship", "keep_control"]
    arm: str | None = None
    """Null while waiting."""
    reason: str
    """One plain sentence."""


class Conversions(Struct, frozen=True, kw_only=True):
    """What became of each distinct conversion of the goal."""

    counted: int = 0
    before_exposure: int = 0
    after_window: int = 0
    no_exposure: int = 0


class GuardrailReport(Struct, frozen=True, kw_only=True):
    """The control has only `mean`."""

    status: GuardrailStatus | None = None
    mean: float | None = None
    lift: float | None = None
    interval: Interval | None = None
    relative_lift: float | None = None
    tolerance: float | None = None
    """In the metric's units, and positive."""


class MetricReport(Struct, frozen=True, kw_only=True):
    """A secondary metric. The control has only `mean`."""

    mean: float | None = None
    lift: float | None = None
    standard_error: float | None = None
    interval: Interval | None = None
    relative_lift: float | None = None
    variance_reduction: float | None = None
    """The part of the lift's variance that the covariate saved."""


class SegmentReport(Struct, frozen=True, kw_only=True):
    lift: float | None = None
    interval: Interval | None = None


class ArmReport(Struct, frozen=True, kw_only=True):
    """The control has only `users` and `mean`; its other fields are null."""

    users: int
    mean: float | None
    lift: float | None = None
    interval: tuple[float, float] | None = None
    relative_lift: float | None = None
    relative_interval: tuple[float, float] | None = None
    glr: float | None = None
    delta_hat: float | None = None
    verdict: Verdict | None = None
    harmful: bool = False
    """The verdict is `worse`, or `no_gain` with a clearly negative estimate."""
    disabled: bool = False
    standard_error: float | None = None
    expected_lift: float | None = None
    """The lift, corrected for stopping on success."""
    variance_reduction: float | None = None
    """The part of the lift's variance that the goal's covariate saved."""
    guardrails: dict[str, GuardrailReport] = {}
    metrics: dict[str, MetricReport] = {}
    segments: dict[str, SegmentReport] = {}


class CellReport(Struct, frozen=True, kw_only=True):
    arm: str
    segment: str
    users: int
    total: float
    mature_users: int
    mature_total: float


class ReportWarning(Struct, frozen=True, kw_only=True):
    kind: WarningKind
    """From a fixed set, so it is safe as a metric label."""
    message: str


class Report(Struct, frozen=True, kw_only=True):
    experiment: str
    state: State
    users: int
    mature_users: int
    delta: float
    delta_hat: float
    decided: bool
    """Every arm that is not disabled has a verdict. It stays true after a stop."""
    better: tuple[str, ...]
    best: str | None
    """The arm that `ship_best` would serve, if any has the verdict `better`."""
    arms: dict[str, ArmReport]
    cells: tuple[CellReport, ...]
    warnings: tuple[ReportWarning, ...] = ()
    epoch: int | None = None
    serving: str | None = None
    users_needed: int | None = None
    """An estimate of the further users until a decision; null when none is in sight."""
    seconds_needed: float | None = None
    metric: str = ""
    """The goal's name."""
    description: str = ""
    winners: tuple[str, ...] = ()
    """The arms that can ship: the verdict `better`, and every guardrail passed."""
    decision: Decision = Decision(action="wait", reason="")
    conversions: Conversions | None = None
    """Null for data that holds no events."""
