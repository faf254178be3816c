"""This machine's clock and Redis's, so that one wrong clock cannot change a count."""

import time
from collections.abc import Callable

import structlog

from trackstop.clock import MOST_SKEW, Clock, least_skew
from trackstop.model.units import SECOND, Micros
from trackstop_allocator.common.logs import Throttle

log = structlog.get_logger()


class Clocks:
    """While one of the two is right, the true time lies from `earlier` to `later`. Threads may share it."""

    def __init__(
        self,
        own: Clock,
        read_redis: Callable[[], Micros | None],
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        """`read_redis` gives None if Redis will not tell. Raises UnavailableError."""
        self._own = own
        self._read_redis = read_redis
        self._monotonic = monotonic
        self._redis_at_zero: Micros | None = None
        """Redis's time when the monotonic clock stood at 0. A slow reply can only make it too early."""
        self._throttle = Throttle()
        self.refresh()

    def earlier(self) -> Micros:
        """For what must have happened by now. The watermark never falls, so it must not run ahead."""
        return min(self._both())

    def later(self) -> Micros:
        """For the start of a wait, and to refuse an event as dated in the future."""
        return max(self._both())

    def refresh(self) -> None:
        """Asks Redis for its time. Raises UnavailableError, and then the last answer stands."""
        asked_at, theirs, answered_at = self._own(), self._read_redis(), self._own()
        if theirs is None:
            return
        self._redis_at_zero = theirs - self._elapsed()
        skew = least_skew(asked_at=asked_at, theirs=theirs, answered_at=answered_at)
        if skew > MOST_SKEW and self._throttle.admit("skew"):
            log.warning(
                "the clocks differ: run NTP here and on Redis",
                here="ahead" if asked_at > theirs else "behind",
                seconds=round(skew / SECOND),
            )

    def _both(self) -> tuple[Micros, Micros]:
        own, at_zero = self._own(), self._redis_at_zero
        return own, own if at_zero is None else at_zero + self._elapsed()

    def _elapsed(self) -> Micros:
        return int(self._monotonic() * SECOND)
