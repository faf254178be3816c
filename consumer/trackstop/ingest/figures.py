"""What one consumer's ingest has done. One thread writes; any may read."""

from collections import Counter
from dataclasses import dataclass, field
from typing import get_args

from trackstop.model.events import Reason
from trackstop.store.writer import OUTCOMES

EVENT_OUTCOMES = (*OUTCOMES, "skipped", "rejected")
"""Each record has exactly one. A `late` event is counted too; a `skipped` one is for nobody here."""


@dataclass
class IngestFigures:
    # Every key is there from the start, so that a reader never sees a dictionary change size.
    events: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(EVENT_OUTCOMES, 0)))
    rejections: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(get_args(Reason), 0)))
    lag: dict[tuple[str, int], int] = field(default_factory=dict)
    """Unread records of the partitions that this consumer owns. Replaced, never changed."""
