"""What the allocator's threads share: a way to start, and a way to log inside somebody else's program."""

import logging
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread
from time import monotonic
from typing import TypeVar

import structlog

T = TypeVar("T")

_WARNING_INTERVAL = 60.0


def start_thread(name: str, work: Callable[[], None]) -> Thread:
    thread = Thread(target=work, name=f"trackstop-{name}", daemon=True)
    thread.start()
    return thread


def take_all(queue: SimpleQueue[T], *, wait: float) -> list[T]:
    """All that is queued, for the queue's one reader. Blocks up to `wait` seconds for the first."""
    taken = []
    with suppress(Empty):
        taken.append(queue.get(timeout=wait))
        while not queue.empty():
            taken.append(queue.get())
    return taken


def log(level: int, event: str, **fields: object) -> None:
    """Unconfigured, structlog would print to the program's standard output, so `logging` stands in."""
    if structlog.is_configured():
        structlog.get_logger().log(level, event, **fields)
    else:
        logging.getLogger(__package__).log(level, "%s %r", event, fields)


class ThrottledWarnings:
    """Logs each kind of warning at most once a minute."""

    def __init__(self) -> None:
        self._next_at: dict[str, float] = {}

    def warn(self, event: str, cause: str) -> None:
        if monotonic() >= self._next_at.get(event, 0):
            self._next_at[event] = monotonic() + _WARNING_INTERVAL
            log(logging.WARNING, event, cause=cause)
