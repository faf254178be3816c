"""Keeps a flood of one problem from flooding the logs."""

import time
from collections import Counter

_QUIET_SECONDS = 30.0


class Throttle:
    def __init__(self) -> None:
        self._next_at: dict[str, float] = {}
        self._times: Counter[str] = Counter()

    def admit(self, kind: str) -> int:
        """0 to stay quiet; otherwise how often this kind has happened since it was last logged."""
        self._times[kind] += 1
        if time.monotonic() < self._next_at.get(kind, 0.0):
            return 0
        self._next_at[kind] = time.monotonic() + _QUIET_SECONDS
        return self._times.pop(kind)
