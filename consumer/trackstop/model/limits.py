"""Limits on input. They sit well above real use; past one, input is refused with the limit's value."""

from trackstop.model.units import DAY, HOUR

MAX_NAME_LENGTH = 200
"""Characters in the name of an experiment, arm, segment or metric."""
MAX_ID_LENGTH = 1_024
"""Characters in a user's or a conversion's id."""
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
MAX_EPOCH = 100_000
MAX_DURATION = 3_650 * DAY
MAX_RECORD_BYTES = 1_000_000
MAX_NESTING = 256
MAX_VALUE = 1e12
"""The largest absolute value of one conversion."""
MAX_AHEAD = HOUR
"""How far ahead of the clock an event may be dated."""
