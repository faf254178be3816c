"""The thread that keeps the plan cache in step with Redis.

It polls a stamp. A subscription would be quicker, but loses messages in just the faults that matter.
"""

from collections.abc import Callable
from logging import WARNING
from pathlib import Path
from threading import Event
from time import monotonic
from typing import cast

from trackstop_allocator.background import log, start_thread
from trackstop_allocator.common.connection import Client
from trackstop_allocator.common.keys import Keys
from trackstop_allocator.errors import TrackstopError
from trackstop_allocator.link import Link
from trackstop_allocator.plans.cache import PlanCache
from trackstop_allocator.plans.saved_plans import load_plans, save_plans

POLL_INTERVAL = 0.2
_PATIENCE = 0.5


class PlanPoller:
    def __init__(
        self, url: str, keys: Keys, plan_cache: PlanCache, *, file: Path | None, on_loss: Callable[[], None]
    ) -> None:
        """`on_loss` is called, on this thread, when Redis may have lost data."""
        self.link = Link(url, purpose="plans", patience=_PATIENCE)
        self.tried = Event()
        """Set once the first poll has ended, well or badly."""
        self._plan_cache = plan_cache
        self._keys = keys
        self._file = file
        self._on_loss = on_loss
        self._stamp: bytes | None = None
        self._documents: dict[str, bytes] | None = None
        self._saved: list[bytes] | None = None
        self._can_save = True
        self._closing = Event()
        if file and plan_cache.confirmed_at is None:
            self._load(file)
        self.thread = start_thread("plans", self._run)

    def is_current(self) -> bool:
        """Whether the plan cache has taken in the last poll, and that poll succeeded."""
        return self._documents is not None

    def close(self) -> None:
        self._closing.set()

    def _run(self) -> None:
        while not self._closing.is_set():
            self._poll()
            self.tried.set()
            self._closing.wait(POLL_INTERVAL)
        self.link.close()

    def _poll(self) -> None:
        found = self.link.call(self._fetch)
        if found is None:
            self._plan_cache.unconfirm()
            if self._documents is not None:
                self._documents = None
                self._on_loss()
            return
        self._stamp, documents = found
        if documents is self._documents and self._plan_cache.settled:
            self._plan_cache.confirm(monotonic())
        elif self._plan_cache.update(self._stamp, documents, monotonic()):
            self._on_loss()
        self._documents = documents
        if self._file:
            self._save(self._file)

    def _fetch(self, client: Client) -> tuple[bytes | None, dict[str, bytes]]:
        stamp = cast(bytes | None, client.get(self._keys.plans_stamp))
        if stamp == self._stamp and self._documents is not None:
            return stamp, self._documents
        # Read after the stamp, so that a change between the two is fetched again and never missed.
        plans = cast(dict[bytes, bytes], client.hgetall(self._keys.plans))
        return stamp, {name.decode(errors="replace"): plan for name, plan in plans.items()}

    def _load(self, file: Path) -> None:
        try:
            documents, age = load_plans(file)
            self._plan_cache.restore(documents, saved_at=monotonic() - age)
        except FileNotFoundError:
            pass
        except (OSError, TrackstopError) as error:
            log(WARNING, "the saved plans are ignored", file=str(file), cause=str(error))

    def _save(self, file: Path) -> None:
        documents = self._plan_cache.documents()
        if documents == self._saved:
            return
        try:
            save_plans(file, documents)
        except OSError as error:
            if self._can_save:
                log(WARNING, "the plans cannot be saved", file=str(file), cause=str(error))
            self._can_save = False
        else:
            self._saved, self._can_save = documents, True
