"""Logging for every command: to standard error, as JSON unless that is a terminal. It throttles repeats."""

import logging
import os
import sys
import time
from collections import Counter
from collections.abc import Hashable

import structlog
from structlog.typing import EventDict

_QUIET_SECONDS = 30.0
_MOST_KINDS = 10_000
_EQUAL_LINES = 10
"""Written in full in any `_QUIET_SECONDS`, since a few equal lines may each be news."""


class Throttle:
    """Keeps a flood of one problem from flooding the logs."""

    def __init__(self, burst: int = 1) -> None:
        self._burst = burst
        self._admitted_at: dict[Hashable, list[float]] = {}
        self._times: Counter[Hashable] = Counter()

    def admit(self, kind: Hashable) -> int:
        """0 to stay quiet; otherwise how often this kind has happened since it was last logged."""
        if len(self._admitted_at) > _MOST_KINDS:
            self._admitted_at, self._times = {}, Counter()
        now = time.monotonic()
        recent = [at for at in self._admitted_at.get(kind, ()) if now - at < _QUIET_SECONDS]
        if len(recent) >= self._burst:
            self._times[kind] += 1
            return 0
        self._admitted_at[kind] = [*recent, now]
        return self._times.pop(kind, 0) + 1


def configure_logging() -> None:
    """TRACKSTOP_LOG_LEVEL sets the level; the default is info."""
    # The Cluster client would print its failures as plain text. They reach the log as our own errors.
    logging.getLogger("redis").addHandler(logging.NullHandler())
    logging.lastResort = _Forward(logging.WARNING)
    throttle = Throttle(_EQUAL_LINES)

    def drop_repeats(_: object, level: str, line: EventDict) -> EventDict:
        if level in ("debug", "info"):
            return line
        if not (times := throttle.admit(hash(repr(line)))):
            raise structlog.DropEvent
        return {**line, "repeats": times - 1} if times > 1 else line

    name = os.environ.get("TRACKSTOP_LOG_LEVEL", "info").upper()
    rendering: list[structlog.typing.Processor] = (
        # Rich tracebacks print local variables, which may hold secrets.
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=[
            drop_repeats,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            *rendering,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.getLevelNamesMapping().get(name, logging.INFO)
        ),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )


class _Forward(logging.Handler):
    """Takes what libraries would print as plain text. Lines after the first hold details that vary."""

    def emit(self, record: logging.LogRecord) -> None:
        line = record.getMessage().partition("\n")[0]
        structlog.get_logger().log(record.levelno, line, exc_info=record.exc_info and record.exc_info[1])
