"""A claim asks Redis which assignment stands for a user, and offers one in case none does."""

import re
from collections import defaultdict
from collections.abc import Sequence
from importlib.resources import files
from itertools import chain
from typing import Any

from msgspec import Struct
from redis import ConnectionError as RedisConnectionError
from redis import Redis, RedisCluster

from trackstop_allocator.common.connection import Client
from trackstop_allocator.common.keys import ASSIGNMENT, Keys, user_field

MAX_BATCH = 256
"""Claims in one script, which keeps its hold on Redis near a millisecond."""
UNASSIGNED = b""

_SOURCE = files("trackstop_allocator.sticky").joinpath("claim.lua").read_bytes()
_SCRIPT = re.sub(rb"(?m)^(--.*\n| +)", b"", _SOURCE)
"""Without comments and indentation, since Redis hashes it on each call."""

_Command = tuple[str | bytes | int, ...]


class Claim(Struct, gc=False):
    uid: int
    shards: int
    user_hash: int
    proposal: bytes | None
    outcome: bytes | None = None
    """The assignment that stands, or UNASSIGNED. None until Redis has settled it."""


class ClaimRunner:
    """Takes claims to Redis, for one thread. On a single server it keeps a connection out of the pool.

    The client's own path for a command makes several system calls more, and the thread must win the
    interpreter back after each.
    """

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._client: Client | None = None
        self._connection: Any = None

    def settle(self, client: Client, claims: Sequence[Claim]) -> list[str]:
        """Sets the claims' outcomes in one round trip. Returns why any was left without one."""
        if not isinstance(client, RedisCluster):
            return _note_outcomes(claims, self._run(client, self._command(claims)))
        by_shard = defaultdict(list)
        for claim in claims:
            by_shard[claim.user_hash % claim.shards].append(claim)
        replies = _run_on_cluster(client, [self._command(group) for group in by_shard.values()])
        return list(chain.from_iterable(map(_note_outcomes, by_shard.values(), replies)))

    def _command(self, claims: Sequence[Claim]) -> _Command:
        # EVAL, because a script this short costs less to send than to load again after each failover.
        key_of = self._keys.assignment
        return (
            "EVAL",
            _SCRIPT,
            len(claims),
            *[key_of(claim.uid, claim.user_hash, claim.shards) for claim in claims],
            *[user_field(claim.user_hash) + (claim.proposal or b"") for claim in claims],
        )

    def _run(self, client: Redis, command: _Command) -> Any:
        if client is not self._client:  # Closing the old client has closed its connection.
            self._connection, self._client = client.connection_pool.get_connection(), client
        try:
            return self._call(command)
        except RedisConnectionError:  # Redis may close an idle connection. A claim is safe to repeat.
            return self._call(command)

    def _call(self, command: _Command) -> Any:
        """After a fault, the connection opens again by itself."""
        self._connection.send_command(*command, check_health=False)
        return self._connection.read_response()


def _note_outcomes(claims: Sequence[Claim], others: list[tuple[int, object]]) -> list[str]:
    """`others` is the script's reply. An outcome is set once, as its caller may read it at any time."""
    outcomes: list[bytes | None] = [claim.proposal or UNASSIGNED for claim in claims]
    refusals = []
    for place, reply in others:
        if isinstance(reply, bytes) and len(reply) in (0, ASSIGNMENT.size):
            outcomes[place - 1] = reply
        else:
            outcomes[place - 1] = None
            refusals.append(str(reply) if isinstance(reply, Exception) else "an assignment is damaged")
    for claim, outcome in zip(claims, outcomes, strict=True):
        claim.outcome = outcome
    return refusals


def _run_on_cluster(client: Any, commands: list[_Command]) -> list[Any]:
    if len(commands) == 1:
        return [client.execute_command(*commands[0])]
    pipeline = client.pipeline()
    for command in commands:
        pipeline.execute_command(*command)
    return list(pipeline.execute())
