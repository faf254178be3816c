"""Where the goal's conversions went, in words."""

from dataclasses import dataclass

import msgspec

from trackstop.model.report import Report

_WORDS = {
    "counted": ("Counted", "within the window after the user's first exposure"),
    "before_exposure": ("Before the exposure", "the user had not yet seen an arm"),
    "after_window": ("After the window", "too long after the user's first exposure"),
    "no_exposure": ("Not in the experiment", "the user was never exposed, which is normal for many"),
}


@dataclass(frozen=True)
class ConversionRow:
    name: str
    meaning: str
    count: int
    share: float


def conversion_rows(report: Report) -> list[ConversionRow]:
    """Empty while there are no conversions, and for data that holds no events."""
    counts = msgspec.structs.asdict(report.conversions) if report.conversions else {}
    total = sum(counts.values())
    if not total:
        return []
    return [
        ConversionRow(name, meaning, counts[key], counts[key] / total)
        for key, (name, meaning) in _WORDS.items()
    ]
