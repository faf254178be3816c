"""For each kind of warning, a title and what to do about it. The report's message says what was seen."""

from dataclasses import dataclass

from trackstop.model.report import Report, WarningKind


@dataclass(frozen=True)
class WarningText:
    kind: WarningKind
    title: str
    message: str
    remedy: str | None
    """What to do. None where the message already says so."""
    serious: bool
    """Users are being harmed, or the figures may be wrong. The other warnings only qualify the figures."""


SERIOUS: dict[WarningKind, tuple[str, str | None]] = {
    "sample_ratio": (
        "The arms did not get the users that they should have",
        "Look for exposures lost in one arm, as by a crash, a redirect or a bot filter. "
        "Fix that, then replay the events or start again under a new name.",
    ),
    "lost_events": (
        "Events or counts were lost",
        "Ask whoever runs the service to rebuild the experiment. If the events are gone, start again.",
    ),
    "silent_metric": ("A metric's events are missing", None),
    "late_events": ("Exposures came too late for their conversions", None),
    "early_harm": ("An early sign of harm", None),
    "unmatched_conversions": (
        "Conversions are not meeting their exposures",
        "Run `trackstop check` on the events, fix the ids or times that it names, and count again.",
    ),
    "mixed_currencies": (
        "Several currencies were added up",
        "Do not act on this metric until its values are in one currency and have been counted again.",
    ),
    "little_overlap": (
        "The arms hardly ran at the same time",
        "Run the arms side by side. Until then, do not take the gap between their means for an effect.",
    ),
    "verdict_in_doubt": (
        "Later users contradict a verdict",
        "Find out what has changed since the verdict. If it matters, test the arm again.",
    ),
}
OTHERS: dict[WarningKind, tuple[str, str | None]] = {
    "rejected": (
        "Some events could not be used",
        "If they are more than a few, fix their source. `trackstop dead-letters list` shows live ones.",
    ),
    "two_arms": (
        "Some users saw two arms",
        "If they are more than a few, check that each user is always assigned under the same id.",
    ),
    "unplanned_users": ("Some users came in an arm that was closed", None),
    "thin_data": ("Too little data so far", "Wait. If this lasts, check that conversions arrive."),
    "empty_segment": ("A segment has no users", "Check that exposures spell its name as the file does."),
    "rare_segment": ("A segment has few users", "Wait, or leave the segment out of the next experiment."),
    "share_mismatch": (
        "The segments' shares are not as declared",
        "Correct the shares in the file, or leave them out, unless you mean to weigh the segments so.",
    ),
    "moving_mix": ("The mix of users changes over time", None),
    "cycle": ("Verdicts need a whole cycle", "Let the data cover a whole cycle before you act on it."),
    "backfill": ("Old events are being counted", "Wait until they are all in."),
    "overdispersed": ("The counts vary more than assumed", None),
    "diluted": (
        "A pause has weakened the effect",
        "Read the lifts as lower than they would be after a launch.",
    ),
    "unserved_arm": ("An arm gets no users", None),
    "user_limit": ("The limit on users is reached", "Wait for the stop, or raise `max_users` before it."),
    "nothing_to_compare": ("No arm is left", None),
    "data_file": ("Something in the file needs a look", "Check that the file was read as you meant it."),
    "uncapped": ("One very large value could mislead", None),
    "short_run": ("The verdict rests on less than a week", None),
    "best_unproven": ("The best of the winners is not proven", None),
    "placeholder_ids": ("Some ids are placeholders", None),
    "uncounted_metric": ("A metric has not been counted", None),
    "covariate_imbalance": ("A covariate differs between the arms", None),
    "segment_harm": ("The winner does harm in a segment", None),
    "assumed_goal": ("A guardrail does not say which way is good", None),
    "busy_id": ("An id is busier than any person", None),
    "empty_baseline": ("The control has no events to compare with", None),
}
_UNKNOWN = ("Something needs a look", None)
_UNTRUSTED: tuple[WarningKind, ...] = ("sample_ratio", "lost_events")


def warnings_of(report: Report) -> list[WarningText]:
    """The serious ones first."""
    texts = []
    for warning in report.warnings:
        title, remedy = SERIOUS.get(warning.kind) or OTHERS.get(warning.kind, _UNKNOWN)
        texts.append(WarningText(warning.kind, title, warning.message, remedy, warning.kind in SERIOUS))
    return sorted(texts, key=lambda text: not text.serious)


def has_serious_warning(report: Report) -> bool:
    return any(warning.kind in SERIOUS for warning in report.warnings)


def distrusts_counts(report: Report) -> bool:
    """Whether a warning says that the counts themselves are wrong."""
    return any(warning.kind in _UNTRUSTED for warning in report.warnings)
