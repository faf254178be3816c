"""The allocator inside a Python program. It is the sidecar's own code, without the HTTP."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping, Sequence
from copy import deepcopy
from datetime import datetime
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self

from msgspec.structs import replace

from trackstop_allocator.assignment import Assignment
from trackstop_allocator.common import settings
from trackstop_allocator.common.fields import UserId
from trackstop_allocator.common.settings import KafkaSettings
from trackstop_allocator.engine import Engine, wait, wait_async
from trackstop_allocator.errors import InvalidInputError, UnavailableError, UnknownExperimentError
from trackstop_allocator.events import encode_event, encode_events

P = ParamSpec("P")


class _Client:
    def __init__(
        self,
        redis_url: str,
        *,
        deadline: float = settings.DEADLINE,
        cache_size: int = settings.CACHE_SIZE,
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
            publish_to: where events go. An exposure is then published for each answer inside an experiment.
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

    def _publish(self, kind: str, user: UserId, **fields: object) -> None:
        given = {name: value for name, value in fields.items() if value is not None}
        self._engine.publish(encode_event({"type": kind, "user": user, **given}))


class Allocator(_Client):
    """Assigns users to arms. One serves every thread of a process, and carries on in a forked child."""

    def assign(
        self,
        experiment: str,
        user: UserId,
        segment: str | None = None,
        *,
        attributes: Mapping[str, Any] | None = None,
        token: str | None = None,
        expose: bool = True,
        covariates: Mapping[str, float | None] | None = None,
        fallback: str | None = None,
        fallback_value: Any = None,
    ) -> Assignment:
        """The user's arm. Blocks, for the deadline at most, only if this process does not know the user.

        Args:
            attributes: what the experiment's `audience` and `segment_by` read.
            token: the one from this user's last assignment.
            expose: False holds back the exposure that `publish_to` would send.
            covariates: numbers known before the exposure, by name, to publish with it.
            fallback: the arm to give, outside the experiment, when there is no plan for it.
            fallback_value: the value to give with `fallback`.

        Raises InvalidInputError for an unusable id. With no `fallback`, raises
        UnknownExperimentError, or UnavailableError if no plan could be read yet.
        """
        try:
            step = self._engine.begin(experiment, user, segment, token, expose, covariates, attributes)
        except (UnknownExperimentError, UnavailableError):
            if fallback is None:
                raise
            return _without_plan(experiment, fallback, fallback_value)
        answer = step if isinstance(step, Assignment) else wait(self._engine, step)
        return answer if answer.value is None else _with_own_value(answer)

    def track(
        self,
        user: UserId,
        metric: str,
        *,
        value: float | None = None,
        id: UserId | None = None,
        currency: str | None = None,
        experiment: str | None = None,
        anonymous_id: UserId | None = None,
        ts: datetime | float | str | None = None,
        properties: Mapping[str, Any] | None = None,
    ) -> None:
        """Publishes a conversion in the background. The arguments are the native event's fields.

        It never waits for Kafka, and `send` does. Raises InvalidInputError for an event that cannot be used,
        or without `publish_to`.
        """
        if not isinstance(properties, Mapping | None):
            raise InvalidInputError(f"properties must be a mapping, not {type(properties).__name__}")
        self._publish(
            "conversion",
            user,
            metric=metric,
            value=value,
            id=id,
            currency=currency,
            experiment=experiment,
            anonymous_id=anonymous_id,
            ts=ts,
            properties=properties,
        )

    def identify(self, user: UserId, anonymous_id: UserId) -> None:
        """Publishes that two ids are one person, as `track` publishes a conversion."""
        self._publish("identify", user, anonymous_id=anonymous_id)

    def send(self, events: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        """Sends a native event or a list, as POST /v1/events does, and blocks until Kafka has stored them.

        Raises InvalidInputError, having sent nothing, or UnavailableError, having perhaps sent some.
        """
        self._engine.send(encode_events(events)).result()

    def close(self) -> None:
        """Stores and delivers what is waiting, for a few seconds at most. Also runs at exit."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _awaitable(
    method: Callable[Concatenate[Allocator, P], None],
) -> Callable[Concatenate[Any, P], Coroutine[Any, Any, None]]:
    """The same method as a coroutine. It must be one that never blocks."""

    @wraps(method)
    async def call(self: Any, /, *args: P.args, **options: P.kwargs) -> None:
        method(self, *args, **options)

    return call


class AsyncAllocator(_Client):
    """`Allocator` for asyncio: no method blocks the loop. It belongs to no one event loop."""

    async def assign(
        self,
        experiment: str,
        user: UserId,
        segment: str | None = None,
        *,
        attributes: Mapping[str, Any] | None = None,
        token: str | None = None,
        expose: bool = True,
        covariates: Mapping[str, float | None] | None = None,
        fallback: str | None = None,
        fallback_value: Any = None,
    ) -> Assignment:
        """As `Allocator.assign`."""
        try:
            step = self._engine.begin(experiment, user, segment, token, expose, covariates, attributes)
        except (UnknownExperimentError, UnavailableError):
            if fallback is None:
                raise
            return _without_plan(experiment, fallback, fallback_value)
        answer = step if isinstance(step, Assignment) else await wait_async(self._engine, step)
        return answer if answer.value is None else _with_own_value(answer)

    track = _awaitable(Allocator.track)
    identify = _awaitable(Allocator.identify)

    async def send(self, events: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        """As `Allocator.send`."""
        await asyncio.wrap_future(self._engine.send(encode_events(events)))

    async def close(self) -> None:
        """As `Allocator.close`."""
        await asyncio.to_thread(self._engine.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _without_plan(experiment: str, arm: str, value: Any) -> Assignment:
    return Assignment(experiment, arm, None, 0, False, "no_plan", value=value)


def _with_own_value(answer: Assignment) -> Assignment:
    """Answers share their value, so a caller who changed a list or a table would change it for everyone."""
    return replace(answer, value=deepcopy(answer.value)) if type(answer.value) in (list, dict) else answer
