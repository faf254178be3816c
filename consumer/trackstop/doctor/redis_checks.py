"""Checks each Redis primary."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.resources import files
from typing import Any

from redis import RedisCluster
from redis.exceptions import ResponseError

from trackstop.clock import MOST_SKEW, Clock, least_skew
from trackstop.doctor.check import Check
from trackstop.model.units import SECOND
from trackstop.store.database import Database

_OLDEST_VERSION = (7, 0)
_MOST_MEMORY_IN_USE = 0.8
_COMMAND_IN_SCRIPT = re.compile(r"call(?:_in_parts)?\('([A-Z]+)'")
_COMMANDS_OUTSIDE_SCRIPTS = {
    "DEL",
    "HDEL",
    "HMGET",
    "HSET",
    "PTTL",
    "SISMEMBER",
    "SMEMBERS",
    "SREM",
    "UNLINK",
}
_NOT_TOLD = "The server does not tell this user; the ACL rules +info and +config|get allow it."


def check_redis(database: Database, clock: Clock) -> Iterator[Check]:
    """Blocks, and raises UnavailableError."""
    with database.translating_errors():
        for place, server in _primaries(database).items():
            info = _info(server)
            for check in (
                _redis_version(server, info),
                _eviction(info),
                _memory(info),
                _persistence(server, info),
                _redis_replication(info),
                _clock(server, clock),
            ):
                yield Check(check.name, check.status, f"{place}: {check.message}")
    yield _redis_permissions(database)


def _primaries(database: Database) -> dict[str, Any]:
    client: Any = database.client
    if isinstance(database.client, RedisCluster):
        return {node.name: client.get_redis_connection(node) for node in client.get_primaries()}
    return {database.place: client}


def _info(server: Any) -> Mapping[str, Any]:
    try:
        return dict(server.info())
    except ResponseError:
        return {}


def _redis_version(server: Any, info: Mapping[str, Any]) -> Check:
    version = str(info.get("valkey_version") or info.get("redis_version") or "")
    if not version:
        with suppress(ResponseError):  # No ACL can forbid HELLO.
            greeting = server.execute_command("HELLO", 2)
            version = greeting[greeting.index(b"version") + 1].decode()
    if not (numbers := tuple(map(int, re.findall(r"\d+", version)))):
        return Check("redis.version", "unknown", _NOT_TOLD)
    if numbers < _OLDEST_VERSION:
        return Check("redis.version", "problem", f"Version {version}; trackstop needs Redis 7.0 or later.")
    return Check("redis.version", "ok", f"Version {version}.")


def _eviction(info: Mapping[str, Any]) -> Check:
    policy = info.get("maxmemory_policy")
    if not policy:
        return Check("redis.eviction", "unknown", _NOT_TOLD)
    if policy != "noeviction":
        message = f"Redis may evict counts: set maxmemory-policy to noeviction, not {policy}."
        return Check("redis.eviction", "problem", message)
    return Check("redis.eviction", "ok", "maxmemory-policy is noeviction.")


def _memory(info: Mapping[str, Any]) -> Check:
    used, limit = info.get("used_memory"), info.get("maxmemory") or info.get("total_system_memory")
    if not used or not limit:
        return Check("redis.memory", "unknown", _NOT_TOLD)
    use = f"{used / 2**20:,.0f} MB of {limit / 2**20:,.0f} MB are in use"
    if used > _MOST_MEMORY_IN_USE * limit:
        remedy = "raise maxmemory" if info.get("maxmemory") else "add memory, and set maxmemory"
        return Check("redis.memory", "problem", f"{use}, and counting pauses when all is: {remedy}.")
    return Check("redis.memory", "ok", f"{use}.")


def _persistence(server: Any, info: Mapping[str, Any]) -> Check:
    if "err" in (info.get("rdb_last_bgsave_status"), info.get("aof_last_write_status")):
        message = "Its last write to disk failed, so it may refuse every change: make room on its disk."
        return Check("redis.persistence", "problem", message)
    settings: Mapping[str, str] = {}
    with suppress(ResponseError):
        settings = server.config_get("save") | server.config_get("appendonly")
    if info.get("aof_enabled") or settings.get("appendonly") == "yes":
        return Check("redis.persistence", "ok", "appendonly is on.")
    if "save" not in settings:
        return Check("redis.persistence", "unknown", _NOT_TOLD)
    if settings["save"]:
        return Check("redis.persistence", "ok", f"Snapshots are on (save {settings['save']}).")
    message = "Persistence is off, so a restart loses the whole store: set appendonly yes, or save."
    return Check("redis.persistence", "warning" if info.get("connected_slaves") else "problem", message)


def _redis_replication(info: Mapping[str, Any]) -> Check:
    if "role" not in info:
        return Check("redis.replication", "unknown", _NOT_TOLD)
    if info["role"] != "master":
        return Check("redis.replication", "problem", "This is a replica: point --redis-url at its primary.")
    if not (replicas := info.get("connected_slaves")):
        message = "It has no replica, so counting stops while it is down: add one with replicaof."
        return Check("redis.replication", "warning", message)
    return Check("redis.replication", "ok", f"Replicas connected: {replicas}.")


def _clock(server: Any, clock: Clock) -> Check:
    try:
        asked_at = clock()
        seconds, micros = server.time()
        answered_at = clock()
    except ResponseError:
        return Check("redis.clock", "unknown", "The server does not tell this user the time (+time).")
    theirs = seconds * SECOND + micros
    skew = least_skew(asked_at=asked_at, theirs=theirs, answered_at=answered_at)
    if skew > MOST_SKEW:
        message = f"Its clock and this machine's differ by {skew / SECOND:,.0f} s: run NTP on both."
        return Check("redis.clock", "problem", message)
    return Check("redis.clock", "ok", f"Its clock is within {MOST_SKEW // SECOND} s of this machine's.")


def _redis_permissions(database: Database) -> Check:
    scripts = (path.read_text(encoding="utf-8") for path in (files("trackstop.store") / "lua").iterdir())
    commands = _COMMANDS_OUTSIDE_SCRIPTS.union(*map(_COMMAND_IN_SCRIPT.findall, scripts))
    forbidden: set[bytes] = set()
    for key in (database.keys.meta, database.keys.shard(0)[0]):
        forbidden.update(database.run("forbidden", [key], sorted(commands)))
    if forbidden:
        rules = " ".join(f"+{command.decode().lower()}" for command in sorted(forbidden))
        message = f"This user may not use all of its keys: the ACL needs ~{database.keys.namespace}:* {rules}"
        return Check("redis.permissions", "problem", message)
    return Check("redis.permissions", "ok", "This user may run every command that the scripts need.")
