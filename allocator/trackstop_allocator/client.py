"""The allocator inside a Python program. It is the sidecar's own code, without the HTTP."""

import asyncio
from os import PathLike
from pathlib import Path
from typing import Self

from trackstop_allocator.assignment import Assignment
from trackstop_allocator.common import defaults
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.common.users import UserId
from trackstop_allocator.engine import Engine
from trackstop_allocator.errors import UnavailableError, UnknownExperimentError
from trackstop_allocator.waiting import wait, wait_async


class _Client:
    def __init__(
        self,
        redis_url: str,
        *,
        deadline: float = defaults.DEADLINE,
        cache_size: int = defaults.CACHE_SIZE,
        saved_plans: str | PathLike[str] | None = None,
        stateless: bool = False,
        token_secret: str | None = None,
        publish_to: KafkaSettings | None = None,
        namespace: str | None = None,
    ) -> None:
        """Make one at start-up: it blocks until the plans are read, or two seconds if Redis is silent.

        Args:
            deadline: seconds that an answer may wait for Redis.
            cache_size: how many assignments to remember, at 16 bytes each.
            saved_plans: a file to keep the plans in, and to start from while Redis is away.
            stateless: store no assignments. Users keep their arms by their tokens alone.
            token_secret: signs tokens, and turns them on. The same in every process.
            publish_to: publish an exposure for each user who is given an arm in an experiment.
            namespace: the installation's. It defaults to TRACKSTOP_NAMESPACE, and then to `trackstop`.

        Raises InvalidInputError for a setting that cannot be used, and nothing for a server that is away.
        """
        self._engine = Engine(
            redis_url,
            deadline=deadline,
            cache_size=cache_size,
            saved_plans=None if saved_plans is None else Path(saved_plans),
            stateless=stateless,
            token_secret=token_secret,
            publish_to=publish_to,
            namespace=namespace,
        )


class Allocator(_Client):
    """Assigns users to arms. One serves every thread of a process, and carries on in a forked child."""

    def assign(
        self,
        experiment: str,
        user: UserId,
        segment: str | None = None,
        *,
        token: str | None = None,
        expose: bool = True,
        fallback: str | None = None,
    ) -> Assignment:
        """The user's arm. Blocks, for the deadline at most, only if this process does not know the user.

        Args:
            token: the one from this user's last assignment.
            expose: False holds back the exposure that `publish_to` would send.
            fallback: the arm to give, outside the experiment, when there is no plan for it.

        Raises InvalidInputError for an unusable id. With no `fallback`, raises UnknownExperimentError, or
        UnavailableError if no plan could be read yet.
        """
        try:
            step = self._engine.begin(experiment, user, segment, token, expose)
        except (UnknownExperimentError, UnavailableError) as error:
            return _without_plan(experiment, fallback, error)
        return step if isinstance(step, Assignment) else wait(self._engine, step)

    def close(self) -> None:
        """Stores and delivers what is waiting, for a few seconds at most. Also runs at exit."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncAllocator(_Client):
    """`Allocator` for asyncio. It belongs to no one event loop."""

    async def assign(
        self,
        experiment: str,
        user: UserId,
        segment: str | None = None,
        *,
        token: str | None = None,
        expose: bool = True,
        fallback: str | None = None,
    ) -> Assignment:
        """As `Allocator.assign`, and never blocks the loop."""
        try:
            step = self._engine.begin(experiment, user, segment, token, expose)
        except (UnknownExperimentError, UnavailableError) as error:
            return _without_plan(experiment, fallback, error)
        return step if isinstance(step, Assignment) else await wait_async(self._engine, step)

    async def close(self) -> None:
        """As `Allocator.close`."""
        await asyncio.to_thread(self._engine.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _without_plan(experiment: str, fallback: str | None, error: Exception) -> Assignment:
    if fallback is None:
        raise error
    return Assignment(experiment, fallback, None, 0, False, "no_plan")
