"""One thread's connection to Redis, whose health any thread can read without waiting."""

from collections.abc import Callable
from contextlib import suppress
from logging import INFO, WARNING
from math import inf
from time import monotonic
from typing import TypeVar

from redis import RedisCluster

from trackstop_allocator.background import log
from trackstop_allocator.common.connection import Client, connect, describe, unavailable
from trackstop_allocator.errors import TrackstopError, UnavailableError

Result = TypeVar("Result")

_MIN_TIMEOUT = 1.0


class Link:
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

    def call(self, action: Callable[[Client], Result]) -> Result | None:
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
