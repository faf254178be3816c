"""One answer, from the request to the assignment. A client waits for Redis by `wait` or `wait_async`.

While Redis is away, a user whom this process does not remember is drawn from the last plan and stays *in*
the experiment. A new user is then enrolled exactly as usual, only stored later. A known user mostly draws the
arm that they hold, and their first exposure stands whatever they draw. Giving the same arms outside the
experiment would bias it: see `plans.gates`.
"""

import asyncio
import atexit
import os
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from threading import Lock
from time import monotonic
from typing import TYPE_CHECKING, Any

from msgspec import Struct
from msgspec.structs import replace

from trackstop_allocator.assignment import Assignment, Reason
from trackstop_allocator.common.connection import describe
from trackstop_allocator.common.fields import user_text
from trackstop_allocator.common.keys import Keys, hash_user
from trackstop_allocator.common.settings import KafkaSettings, read_namespace
from trackstop_allocator.errors import InvalidInputError, UnavailableError, UnknownExperimentError
from trackstop_allocator.events import Records
from trackstop_allocator.plans.gates import Visit
from trackstop_allocator.plans.poller import PlanCache, PlanPoller
from trackstop_allocator.plans.route import Route
from trackstop_allocator.sticky import UNASSIGNED, AssignmentWriter, Cache, Claim, Tokens

if TYPE_CHECKING:
    from threading import Thread

    from trackstop_allocator.delivery import Publisher, Sender

_MAX_DEADLINE = 60
_MAX_CACHE_SIZE = 1_000_000_000
_START_SECONDS = 2.0
_CLOSE_SECONDS = 4.0
_NO_KAFKA = "sending events needs publish_to=KafkaSettings(brokers=...)"


class Pending(Struct, gc=False):
    """A request that waits for Redis."""

    writer: AssignmentWriter
    route: Route
    visit: Visit
    claim: Claim
    remembered: bytes | None
    refusal: Assignment | None
    """The answer if Redis does not know the user. Set exactly when the claim has no proposal."""


class Engine:
    """The plans, the assignments and the threads that the sidecar and both clients answer from."""

    def __init__(
        self,
        redis_url: str,
        *,
        deadline: float,
        cache_size: int,
        saved_plans: Path | None,
        stateless: bool,
        token_secret: str | None,
        publish_to: KafkaSettings | None,
        send_to: KafkaSettings | None = None,
        namespace: str | None = None,
    ) -> None:
        """`send_to` starts the sender now. Without it, the first `send` starts one for `publish_to`."""
        if not 0 < deadline <= _MAX_DEADLINE:
            raise InvalidInputError(f"the deadline must be above 0 and at most {_MAX_DEADLINE} seconds")
        if not 0 < cache_size <= _MAX_CACHE_SIZE:
            raise InvalidInputError(f"the cache size must be from 1 to {_MAX_CACHE_SIZE:,}")
        self.deadline = deadline
        self.started_at = monotonic()
        self.plan_cache = PlanCache()
        self.tokens = Tokens(token_secret or "") if stateless or token_secret else None
        self.writer: AssignmentWriter | None = None
        self.publisher: Publisher | None = None
        self.sender: Sender | None = None
        self._redis_url = redis_url
        self._place = describe(redis_url)
        self._cache = Cache(0 if stateless else cache_size)
        self._saved_plans = saved_plans
        self._stateless = stateless
        self._keys = Keys(read_namespace(namespace))
        self._publish_to = publish_to and publish_to.in_namespace(self._keys.namespace)
        self._send_to = send_to and send_to.in_namespace(self._keys.namespace)
        self.start_threads()
        _open.add(self)
        try:
            self._await_start()
        except BaseException:
            self.close()
            raise

    def begin(
        self,
        experiment: str,
        user: object,
        segment: object,
        token: str | None,
        expose: bool,
        covariates: object = None,
        attributes: Mapping[str, Any] | None = None,
    ) -> Assignment | Pending:
        """Never blocks. A Pending's claim goes to the writer, and then the Pending to `finish`."""
        user = user_text(user)
        if attributes is not None and not isinstance(attributes, (dict, Mapping)):  # The first is quicker.
            raise InvalidInputError(f"attributes must be a mapping, not {type(attributes).__name__}")
        route = self.plan_cache.routes.get(experiment)
        if route is None:
            raise self._missing(experiment)
        user_hash = hash_user(user)
        visit = Visit(user, user_hash, segment, expose, covariates, attributes)
        plan = route.plan
        remembered, confirmed = self._cache.get(plan.uid, user_hash)
        if (route.gates_for_cached or not confirmed) and (outside := route.leave_out(visit, confirmed)):
            return outside
        reason: Reason = "assigned" if monotonic() < self.poller.link.good_until else "redis_unavailable"
        if confirmed and remembered:
            return self._answer(route, visit, remembered, reason)
        carried = self.tokens.read(route.salt, user, token) if token and self.tokens else None
        offer = carried or remembered or route.propose(visit)
        if self.writer is None:
            return self._answer(route, visit, offer, reason) if isinstance(offer, bytes) else offer
        proposal, refusal = (offer, None) if isinstance(offer, bytes) else (None, offer)
        claim = Claim(plan.uid, plan.shards, user_hash, proposal)
        pending = Pending(self.writer, route, visit, claim, remembered, refusal)
        return pending if self.writer.link.is_good() else self.finish(pending)

    def finish(self, pending: Pending) -> Assignment:
        """The answer, whether or not Redis has settled the claim."""
        route, claim = pending.route, pending.claim
        if claim.outcome:
            return self._answer(route, pending.visit, claim.outcome, "assigned")
        if claim.outcome == UNASSIGNED and pending.refusal:
            return pending.refusal
        if claim.proposal is None:
            return route.outside("redis_unavailable")
        if claim.proposal != pending.remembered:
            self._cache.put(claim.uid, claim.user_hash, claim.proposal, confirmed=False)
            pending.writer.backlog.add(claim)
        return self._answer(route, pending.visit, claim.proposal, "redis_unavailable")

    def publish(self, records: Records) -> None:
        """Queues events, and never blocks."""
        if self.publisher is None:
            raise InvalidInputError(_NO_KAFKA)
        self.publisher.publish(records)

    def send(self, records: Records) -> Future[None]:
        """Sends events. The future fails with UnavailableError unless Kafka has stored them all."""
        if self.sender is None:
            if self._publish_to is None:
                raise InvalidInputError(_NO_KAFKA)
            with self._starting_sender:
                self.sender = self.sender or _start_sender(self._publish_to)
        self.sender.started.result()
        return self.sender.submit(records)

    def require_plans(self) -> None:
        """Raises UnavailableError until Redis or the saved plans have said which experiments there are."""
        if self.plan_cache.confirmed_at is None:
            cause = self.poller.link.error or f"Redis at {self._place} has not answered"
            raise UnavailableError(f"there are no plans yet: {cause}")

    def threads(self) -> "list[Thread]":
        return [part.thread for part in (self.poller, self.writer, self.publisher, self.sender) if part]

    def start_threads(self) -> None:
        """Also after a fork, which keeps the plans and the cache but no thread, lock or connection."""
        url = self._redis_url
        self.poller = PlanPoller(
            url, self._keys, self.plan_cache, file=self._saved_plans, on_loss=self._cache.unconfirm
        )
        if not self._stateless:
            self.writer = AssignmentWriter(
                url, self._keys, self._cache, deadline=self.deadline, live_uids=self._live_uids
            )
        if self._publish_to:
            from trackstop_allocator.delivery import Publisher  # Kafka's client takes megabytes.

            self.publisher = Publisher(self._publish_to)
        self._starting_sender = Lock()
        self.sender = _start_sender(self._send_to) if self._send_to else None

    def close(self) -> None:
        """Blocks for a few seconds at most, to store waiting assignments and deliver waiting exposures."""
        _open.discard(self)
        give_up_at = monotonic() + _CLOSE_SECONDS
        for part in (self.poller, self.writer, self.publisher, self.sender):
            if part:
                part.close()
        for thread in self.threads():
            thread.join(max(0, give_up_at - monotonic()))

    def _answer(self, route: Route, visit: Visit, packed: bytes, reason: Reason) -> Assignment:
        answer = route.answer(visit, packed, reason)
        if self.publisher and visit.expose and answer.in_experiment:
            self.publisher.expose(route.plan.uid, visit, answer)
        if self.tokens:
            return replace(answer, token=self.tokens.issue(route.salt, visit.user, packed))
        return answer

    def _missing(self, experiment: str) -> Exception:
        self.require_plans()
        if experiment in self.plan_cache.unreadable:
            return UnavailableError(f"the plan of {experiment!r} cannot be read; the log says why")
        return UnknownExperimentError(experiment)

    def _live_uids(self) -> set[int] | None:
        """Nothing would ever free an assignment that was stored after its experiment ended."""
        if not self.poller.is_current():
            return None
        return {route.plan.uid for route in self.plan_cache.routes.values() if route.plan.state != "stopped"}

    def _await_start(self) -> None:
        give_up_at = monotonic() + _START_SECONDS
        for part in (self.poller, self.writer):
            if part:
                part.tried.wait(max(0, give_up_at - monotonic()))
                if isinstance(part.link.error, InvalidInputError):
                    raise part.link.error
        for kafka_part in (self.publisher, self.sender):
            if kafka_part:
                kafka_part.started.result()


def _start_sender(settings: KafkaSettings) -> "Sender":
    from trackstop_allocator.delivery import Sender  # Kafka's client takes megabytes.

    return Sender(settings)


_open: set[Engine] = set()


def _restart_all() -> None:
    for engine in _open:
        engine.start_threads()


@atexit.register
def _close_all() -> None:
    for engine in list(_open):
        engine.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_all)


def wait(engine: Engine, pending: Pending) -> Assignment:
    settled = Lock()
    settled.acquire()
    pending.writer.submit([pending.claim], settled.release)
    settled.acquire(timeout=engine.deadline)
    return engine.finish(pending)


async def wait_async(engine: Engine, pending: Pending) -> Assignment:
    loop = asyncio.get_running_loop()
    key = loop, pending.writer
    group = _gathering.get(key) or _gathering.setdefault(key, _Waiters(*key, engine.deadline))
    waiter = loop.create_future()
    group.claims.append(pending.claim)
    group.waiters.append(waiter)
    await waiter
    return engine.finish(pending)


class _Waiters:
    """The claims of one turn of a loop. They share a timer, and one wake-up of each thread."""

    def __init__(self, loop: asyncio.AbstractEventLoop, writer: AssignmentWriter, deadline: float) -> None:
        self.claims: list[Claim] = []
        self.waiters: list[asyncio.Future[None]] = []
        self._loop = loop
        loop.call_soon(self._submit, writer, deadline)

    def _submit(self, writer: AssignmentWriter, deadline: float) -> None:
        del _gathering[self._loop, writer]
        self._timer = self._loop.call_later(deadline, self._release)
        writer.submit(self.claims, self._on_settled)

    def _on_settled(self) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._release)

    def _release(self) -> None:
        self._timer.cancel()
        for waiter in self.waiters:
            if not waiter.done():
                waiter.set_result(None)


_gathering: dict[tuple[asyncio.AbstractEventLoop, AssignmentWriter], _Waiters] = {}
