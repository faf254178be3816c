"""Epoch numbers for users whom no published plan assigned. They are counted by the clock instead.

Such users are counted by minute. `inference.periods` joins the minutes into hours for the planner. Stores of
format 1 hold whole hours.
"""

from trackstop.model.units import MINUTE, Micros

FIRST_MINUTE_EPOCH = 1 << 26
"""Epoch numbers from here up are clock minutes. They lie above every hourly epoch, and fit 32 bits."""


def minute_epoch(ts: Micros) -> int:
    return FIRST_MINUTE_EPOCH + ts // MINUTE
