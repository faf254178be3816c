"""Limits on input. They sit well above real use; past one, input is refused with the limit's value."""

from trackstop.model.units import DAY
from trackstop_allocator.common.fields import MAX_AHEAD as MAX_AHEAD
from trackstop_allocator.common.fields import MAX_EPOCH as MAX_EPOCH
from trackstop_allocator.common.fields import MAX_ID_LENGTH as MAX_ID_LENGTH
from trackstop_allocator.common.fields import MAX_NAME_LENGTH as MAX_NAME_LENGTH
from trackstop_allocator.common.fields import MAX_NESTING as MAX_NESTING
from trackstop_allocator.common.fields import MAX_VALUE as MAX_VALUE

MAX_ARMS = 100
MAX_SEGMENTS = 500
MAX_CELLS = 5_000
"""Arms times segments."""
MAX_METRICS = 32
"""The goal, guardrails and secondary metrics of one experiment."""
MAX_OVERRIDES = 1_000
MAX_DESCRIPTION_LENGTH = 2_000
MAX_FLAG_VALUE_BYTES = 4_096
"""One arm's value, as JSON."""
MAX_DURATION = 3_650 * DAY
MAX_RECORD_BYTES = 1_000_000
BUSY_IDS = 100
"""A user who was exposed under more anonymous ids than this still counts, with a warning."""
