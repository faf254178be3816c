"""What the allocator's threads share: their start, their link to Redis, and their log."""

import logging
from collections.abc import Callable
from contextlib import suppress
from logging import INFO, WARNING
from math import inf
from queue import Empty, SimpleQueue
from threading import Thread
from time import monotonic
from typing import TypeVar

import structlog
from redis import RedisCluster

from trackstop_allocator.common.connection import Client, connect, describe, unavailable
from trackstop_allocator.common.logs import Throttle
from trackstop_allocator.errors import TrackstopError, UnavailableError

T = TypeVar("T")

_MIN_TIMEOUT = 1.0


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
    """Unconfigured, structlog would print to the host program's standard output, so `logging` stands in."""
    if structlog.is_configured():
        structlog.get_logger().log(level, event, **fields)
    else:
        logging.getLogger(__package__).log(level, "%s %r", event, fields)


class ThrottledWarnings:
    """Logs each kind of warning at most once in a while."""

    def __init__(self) -> None:
        self._throttle = Throttle()

    def warn(self, event: str, cause: str) -> None:
        if self._throttle.admit(event):
            log(WARNING, event, cause=cause)


class Link:
    """One thread's connection to Redis, whose health any thread can read without waiting."""

    def __init__(self, url: str, *, purpose: str, patience: float) -> None:
        """Raises InvalidInputError for a URL that cannot be read. Connects on the first call."""
        self._url = url
        self._place = describe(url)
        self._purpose = purpose
        self._patience = patience
        self._client: Client | None = None
        self._is_stale = False
        self.error: TrackstopError | None = None
        """Why the last call failed."""
        self.good_until = inf
        """Redis counts as away after this monotonic time: a call failed, was slow, or is overdue now."""

    def is_good(self) -> bool:
        return monotonic() < self.good_until

    def call(self, action: Callable[[Client], T]) -> T | None:
        """Blocks until Redis answers or times out. None means that the call failed."""
        due = monotonic() + self._patience
        self.good_until = min(self.good_until, due)
        try:
            result = action(self._connected())
        except Exception as error:  # Whatever a server or its client does, the thread must live to retry.
            self._fail(error if isinstance(error, TrackstopError) else unavailable(self._url, error))
            return None
        self.good_until = inf if monotonic() < due else 0
        if self.error:
            self.error = None
            log(INFO, f"Redis at {self._place} is back", purpose=self._purpose)
        return result

    def renew(self) -> None:
        """The next call looks for the master afresh."""
        self._is_stale = True

    def close(self) -> None:
        self.good_until = 0
        self._replace(None)

    def _connected(self) -> Client:
        client = self._client
        if client is None or self._is_stale:
            try:
                client = connect(self._url, timeout=max(_MIN_TIMEOUT, self._patience))
            except UnavailableError:
                # The URL names one node of a Cluster. If that is the one that died, this knows the others.
                if not isinstance(client, RedisCluster):
                    raise
            else:
                self._replace(client)
            self._is_stale = False
        return client

    def _replace(self, client: Client | None) -> None:
        old, self._client = self._client, client
        if old is not None:
            with suppress(Exception):
                old.close()

    def _fail(self, error: TrackstopError) -> None:
        self.good_until = 0
        if not self.error:
            log(WARNING, str(error), purpose=self._purpose)
        self.error = error
        self.renew()
