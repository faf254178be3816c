"""Opens Redis from one URL: a single server, a Cluster (detected) or the master behind Sentinels.

    redis://user:password@host:6379/0
    rediss://host:6380?ssl_ca_certs=ca.pem
    redis+sentinel://user:password@host1:26379,host2:26379/mymaster/0?sentinel_password=secret
    rediss+sentinel://host1:26379/mymaster?ssl_ca_certs=ca.pem
    unix:///run/redis.sock

Clients never retry by themselves: each caller has its own deadline and its own way to recover.
"""

import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.exceptions import AskError, RedisClusterException, RedisError, ResponseError
from redis.retry import Retry
from redis.sentinel import MasterNotFoundError

from trackstop_allocator.errors import InvalidInputError, UnavailableError

Client = redis.Redis | redis.RedisCluster

REDIS_ERRORS = (RedisError, RedisClusterException, OSError)
"""All that a call to Redis may raise when the server is at fault."""

_SENTINEL_PORT = 26379
_OPTIONS = re.compile(r"host|port|path|db|(sentinel_)?(username|password)|client_name|(ssl|socket)_\w+")


@dataclass(frozen=True)
class _Address:
    place: str
    options: dict[str, Any] = field(repr=False)
    sentinels: tuple[tuple[str, int], ...] = ()
    service: str = ""
    sentinel_options: dict[str, Any] = field(default_factory=dict, repr=False)


def describe(url: str) -> str:
    """Where the URL points, with no secret. Raises InvalidInputError."""
    return _parse(url).place


def is_disk_error(error: BaseException) -> bool:
    return str(error).startswith("MISCONF")


def unavailable(url: str, error: BaseException) -> UnavailableError:
    """The error to show a person for one of REDIS_ERRORS."""
    cause = str(error)
    if is_disk_error(error):
        kind = "append-only file" if "AOF" in cause else "snapshot"
        return UnavailableError(
            f"Redis at {describe(url)} takes no changes, as it cannot write its {kind} to disk (MISCONF): "
            "make room on its disk, or see its log for another cause"
        )
    if isinstance(error, MasterNotFoundError):
        cause = "no Sentinel knows a master of that name"
    elif isinstance(error, AskError):  # Also MOVED, whose own text is only a number and an address.
        cause = f"slot {error.slot_id} has moved to {error.host}:{error.port}"
    elif "unexpected symbol near '#'" in cause:  # What an old server says to a script's `#!lua` line.
        cause = "it is older than Redis 7.0; trackstop needs Redis 7.0 or later, or Valkey"
    return UnavailableError(f"Redis at {describe(url)} is not available: {cause}")


def connect(url: str, *, timeout: float) -> Client:
    """Blocks for one round trip. Raises InvalidInputError or UnavailableError."""
    address = _parse(url)
    limits = _limits(timeout)
    options = limits | address.options
    try:
        if address.sentinels:
            sentinel = redis.Sentinel(address.sentinels, sentinel_kwargs=limits | address.sentinel_options)
            master: redis.Redis = sentinel.master_for(address.service, **options)
            _ping(master)
            return master
        single = redis.Redis(**options)
        _ping(single)
        try:
            single.execute_command("CLUSTER SLOTS")  # type: ignore[no-untyped-call]
        except ResponseError:  # Cluster support is off, or this user may not ask.
            return single
        single.close()
        return redis.RedisCluster(**_for_cluster(options))
    except REDIS_ERRORS as error:
        raise unavailable(url, error) from None
    except TypeError as error:
        raise InvalidInputError(f"the Redis URL has an unknown option: {error}") from None


def _ping(server: redis.Redis) -> None:
    """A server that cannot write to its disk refuses PING too, but it can be read."""
    try:
        server.ping()
    except ResponseError as error:
        if not is_disk_error(error):
            raise


def _limits(timeout: float) -> dict[str, Any]:
    # RESP2 gives the same replies from every server version and proxy.
    return {
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "protocol": 2,
        "retry": Retry(NoBackoff(), 0),
    }


def _for_cluster(options: dict[str, Any]) -> dict[str, Any]:
    """A Cluster client needs one retry to follow a failover, and serves whichever slots are up."""
    if options.get("db"):
        raise InvalidInputError("a Redis Cluster has only database 0")
    kept = {key: value for key, value in options.items() if key != "db"}
    return kept | {"retry": Retry(NoBackoff(), 1), "require_full_coverage": False}


def _parse(url: str) -> _Address:
    try:
        parts = urlsplit(url.strip())
        # An unescaped /, ? or # in a password would pass its first part off as the host.
        if parts.netloc and "@" in parts.path + parts.query + parts.fragment:
            raise ValueError
        scheme = parts.scheme.removesuffix("+sentinel")
        if scheme == parts.scheme:
            options = _options(url.strip())
            if "path" in options:
                options["unix_socket_path"] = options.pop("path")
                return _Address(options["unix_socket_path"], options)
            return _Address(f"{options['host']}:{options.get('port', 6379)}", options)
        login, at, hosts = parts.netloc.rpartition("@")
        service, _, database = parts.path.strip("/").partition("/")
        nodes = [urlsplit(f"//{host}") for host in hosts.split(",")]
        if not service or not all(node.hostname for node in nodes):
            raise ValueError
        options = _options(f"{scheme}://{login}{at}sentinel/{database}?{parts.query}")
        del options["host"]
        own = {key: options.pop(f"sentinel_{key}", None) for key in ("username", "password")} | {
            key: value for key, value in options.items() if key.startswith("ssl")
        }
        sentinels = tuple((node.hostname or "", node.port or _SENTINEL_PORT) for node in nodes)
        return _Address(f"{unquote(service)} (Sentinels {hosts})", options, sentinels, unquote(service), own)
    except InvalidInputError:
        raise
    except (ValueError, KeyError):
        # The parser's own message may quote part of a password.
        raise InvalidInputError(
            "the Redis URL cannot be read: expected redis://[user:password@]host:port/db, rediss://, unix:// "
            "or redis+sentinel://host:port/name, with special characters in the password percent-encoded"
        ) from None


def _options(url: str) -> dict[str, Any]:
    options: dict[str, Any] = parse_url(url)  # type: ignore[no-untyped-call]
    options.pop("connection_class", None)
    if unknown := [key for key in options if not _OPTIONS.fullmatch(key)]:
        raise InvalidInputError(f"the Redis URL has an unknown option: {unknown[0]}")
    if url.lower().startswith("rediss:"):
        options["ssl"] = True
    return options
