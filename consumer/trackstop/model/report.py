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
