"""What the allocator's threads share: a way to start, and a way to log inside somebody else's program."""

import logging
from collections.abc import Callable
from threading import Thread

import structlog


def start_thread(name: str, work: Callable[[], None]) -> Thread:
    thread = Thread(target=work, name=f"trackstop-{name}", daemon=True)
    thread.start()
    return thread


def log(level: int, event: str, **fields: object) -> None:
    """Unconfigured, structlog would print to the program's standard output, so `logging` stands in."""
    if structlog.is_configured():
        structlog.get_logger().log(level, event, **fields)
    else:
        logging.getLogger(__package__).log(level, "%s %r", event, fields)
