"""A claim asks Redis which assignment stands for a user, and offers one in case none does."""

from collections import defaultdict
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from msgspec import Struct
from redis import RedisCluster

from trackstop_allocator.common.connection import Client
from trackstop_allocator.common.keys import ASSIGNMENT, Keys, user_field

MAX_BATCH = 256
"""Claims in one script, which keeps its hold on Redis near a millisecond."""
UNASSIGNED = b""

_SCRIPT = files("trackstop_allocator.sticky").joinpath("claim.lua").read_bytes()


class Claim(Struct, gc=False):
    uid: int
    shards: int
    user_hash: int
    proposal: bytes | None
    outcome: bytes | None = None
    """The assignment that stands, or UNASSIGNED. None until Redis has settled it."""


def settle(client: Client, keys: Keys, claims: Sequence[Claim]) -> list[str]:
    """Sets the claims' outcomes in one round trip. Returns why any was left without one."""
    groups: list[Sequence[Claim]]
    if isinstance(client, RedisCluster):
        by_shard = defaultdict(list)
        for claim in claims:
            by_shard[claim.user_hash % claim.shards].append(claim)
        groups = list(by_shard.values())
    else:
        groups = [claims]
    refusals = []
    for group, replies in zip(groups, _run(client, [_command(keys, group) for group in groups]), strict=True):
        for claim, reply in zip(group, replies, strict=True):
            if isinstance(reply, bytes) and len(reply) in (0, ASSIGNMENT.size):
                claim.outcome = reply
            else:
                refusals.append(str(reply) if isinstance(reply, Exception) else "an assignment is damaged")
    return refusals


def _command(keys: Keys, claims: Sequence[Claim]) -> list[str | bytes | int]:
    # EVAL, because a script this short costs less to send than to load again after each failover.
    return [
        "EVAL",
        _SCRIPT,
        len(claims),
        *[keys.assignment(claim.uid, claim.user_hash, claim.shards) for claim in claims],
        *[user_field(claim.user_hash) + (claim.proposal or b"") for claim in claims],
    ]


def _run(client: Any, commands: list[list[str | bytes | int]]) -> list[list[object]]:
    if len(commands) == 1:
        return [client.execute_command(*commands[0])]
    pipeline = client.pipeline()
    for command in commands:
        pipeline.execute_command(*command)
    return list(pipeline.execute())
