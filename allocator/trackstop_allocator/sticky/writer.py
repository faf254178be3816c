"""The thread that takes claims to Redis.

Callers never touch a socket: they wait for this thread, and stop waiting at their deadline. So the deadline
holds through name look-ups, handshakes, redirections and failovers, and concurrent claims share a round trip.
"""

from collections.abc import Callable, Container, Sequence
from queue import SimpleQueue
from threading import Event
from time import monotonic

from trackstop_allocator.background import ThrottledWarnings, start_thread, take_all
from trackstop_allocator.common.keys import Keys
from trackstop_allocator.link import Link
from trackstop_allocator.sticky.backlog import Backlog
from trackstop_allocator.sticky.cache import Cache
from trackstop_allocator.sticky.claims import MAX_BATCH, Claim, ClaimRunner

_RETRY_INTERVAL = 0.2

_Job = tuple[Sequence[Claim], Callable[[], object]]


class AssignmentWriter:
    def __init__(
        self,
        url: str,
        keys: Keys,
        cache: Cache,
        *,
        deadline: float,
        live_uids: Callable[[], Container[int] | None],
    ) -> None:
        """`live_uids` names the experiments whose assignments are worth storing, or None if unsure."""
        self.link = Link(url, purpose="assignments", patience=deadline)
        self.backlog = Backlog()
        self.tried = Event()
        """Set once the first call has ended, well or badly."""
        self._runner = ClaimRunner(keys)
        self._cache = cache
        self._live_uids = live_uids
        self._jobs: SimpleQueue[_Job] = SimpleQueue()
        self._probe = [Claim(0, 1, 0, None)]
        self._retry_at = 0.0
        self._warnings = ThrottledWarnings()
        self._closing = False
        self.thread = start_thread("assignments", self._run)

    def submit(self, claims: Sequence[Claim], done: Callable[[], object]) -> None:
        """Never blocks. `done` is called on this thread once Redis has answered or failed."""
        self._jobs.put((claims, done))

    def close(self) -> None:
        self._closing = True
        self.submit((), lambda: None)

    def _run(self) -> None:
        self._settle(self._probe)  # Connects, which may well take longer than the deadline.
        self._recover()
        self.tried.set()
        while not self._closing:
            self._serve(wait=0 if self._recover() else _RETRY_INTERVAL)
        self._retry_at = 0
        while self.backlog and self._store_backlog():
            pass
        self.link.close()

    def _serve(self, *, wait: float) -> None:
        jobs = take_all(self._jobs, wait=wait)
        claims = [claim for submitted, _ in jobs for claim in submitted]
        for start in range(0, len(claims), MAX_BATCH):
            if not self.link.error:
                self._settle(claims[start : start + MAX_BATCH])
        for _, done in jobs:
            done()

    def _recover(self) -> bool:
        """One step back to normal. Returns whether another can follow at once."""
        if not self.link.is_good():
            self._settle(self._probe)
        if self.link.error or not self.backlog:
            return False
        return self._store_backlog()

    def _store_backlog(self) -> bool:
        if monotonic() < self._retry_at or (live := self._live_uids()) is None:
            return False
        claims = [claim for claim in self.backlog.take(MAX_BATCH) if claim.uid in live]
        if claims:
            self._settle(claims)
        unsettled = [claim for claim in claims if claim.outcome is None]
        for claim in unsettled:
            self.backlog.add(claim)
        if unsettled:
            self._retry_at = monotonic() + 5 * _RETRY_INTERVAL
            self.link.renew()  # It may lead to a master that has become a replica.
        return not unsettled

    def _settle(self, claims: list[Claim]) -> None:
        was_up = not self.link.error
        refusals = self.link.call(lambda client: self._runner.settle(client, claims))
        if refusals is None:
            # In a Cluster, only the same keys can tell when the fault is over.
            self._probe = [Claim(claim.uid, claim.shards, claim.user_hash, None) for claim in claims]
            if was_up:
                self._cache.unconfirm()
        elif refusals:
            self._warnings.warn("Redis does not store assignments", refusals[0])
        for claim in claims:
            if claim.outcome:
                self._cache.put(claim.uid, claim.user_hash, claim.outcome, confirmed=True)
