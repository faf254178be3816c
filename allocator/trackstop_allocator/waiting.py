"""Waits for the writer to settle a claim, until the deadline: on a thread, or on an event loop."""

import asyncio
from contextlib import suppress
from threading import Lock

from trackstop_allocator.assignment import Assignment
from trackstop_allocator.engine import Engine, Pending
from trackstop_allocator.sticky.claims import Claim
from trackstop_allocator.sticky.writer import AssignmentWriter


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
