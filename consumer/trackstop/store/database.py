"""A connection to a store, checked against the format that this program knows."""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from redis import RedisCluster
from redis.exceptions import NoPermissionError, NoScriptError, OutOfMemoryError
from redis.exceptions import ReadOnlyError as ReadOnlyReplicaError

from trackstop.model.units import SECOND, Micros
from trackstop.store import layout
from trackstop.store.keys import StoreKeys
from trackstop.store.scripts import script, text_of
from trackstop_allocator.common.connection import REDIS_ERRORS, connect, describe, is_disk_error, unavailable
from trackstop_allocator.common.namespace import DEFAULT_NAMESPACE
from trackstop_allocator.errors import InvalidInputError, NewerFormatError, UnavailableError

Argument = bytes | str | int
Command = tuple[Argument, ...]

_TIMEOUT = 5.0


class RolledBackError(UnavailableError):
    """Redis holds older data than this process wrote to it."""


class ReadOnlyError(UnavailableError):
    """This server, or this user of it, takes no writes."""


class FullError(UnavailableError):
    """Redis is at its `maxmemory`, so it takes only the writes that are marked as allowed then."""


class DiskError(UnavailableError):
    """Redis cannot write to its disk, so it takes no writes. It can still be read."""


def script_command(name: str, keys: Sequence[bytes], arguments: Sequence[Argument] = ()) -> Command:
    return "EVALSHA", script(name).sha, len(keys), *keys, *arguments


class Database:
    """Safe to share between threads. Every call blocks, and raises UnavailableError if Redis fails."""

    def __init__(
        self, url: str, *, namespace: str = DEFAULT_NAMESPACE, shards: int | None = None, create: bool = True
    ) -> None:
        """`shards` only matters to an empty Redis: a store keeps the number that it was made with.

        Without `create`, an empty Redis is left empty, and reads as a store with no experiments.
        """
        if shards is not None and (not 1 <= shards <= layout.MAX_SHARDS or shards & (shards - 1)):
            raise InvalidInputError(f"--shards must be a power of two from 1 to {layout.MAX_SHARDS}")
        self._url = url
        self.keys = StoreKeys(namespace)
        self.place = describe(url)
        self.client = connect(url, timeout=_TIMEOUT)
        self.shards = shards or (layout.CLUSTER_SHARDS if isinstance(self.client, RedisCluster) else 1)
        self.id = secrets.token_hex(8)
        self.format = layout.FORMAT
        """The store's format when it was last identified."""
        self._create = create
        self.identify()

    def identify(self) -> None:
        """Adopt the store's identity, or give ours to a Redis that is empty. Raises NewerFormatError."""
        found = self.call("HMGET", self.keys.meta, "format", "shards", "id")
        if found[0] is None and not self._create:
            return
        if found[0] is None:
            found = self.run("meta", self.keys.control, [layout.FORMAT, self.shards, self.id])
        if int(found[0]) > layout.FORMAT:
            raise NewerFormatError(
                f"Redis at {self.place} holds format {int(found[0])}, which is newer than this release's "
                f"format {layout.FORMAT}: upgrade trackstop"
            )
        self.format, self.shards, self.id = int(found[0]), int(found[1]), found[2].decode()

    def call(self, *command: Argument) -> Any:
        client: Any = self.client
        with self.translating_errors():
            try:
                return client.execute_command(*command)
            except NoScriptError:
                return client.execute_command("EVAL", text_of(command[1]), *command[2:])

    def call_each(self, commands: Iterable[Command]) -> list[Any]:
        return [self.call(*command) for command in commands]

    def run(self, name: str, keys: Sequence[bytes], arguments: Sequence[Argument] = ()) -> Any:
        return self.call(*script_command(name, keys, arguments))

    def time(self) -> Micros | None:
        """By the server's clock. None if this user may not ask."""
        reply = self.run("time", [self.keys.meta])
        return int(reply[0]) * SECOND + int(reply[1]) if reply else None

    @contextmanager
    def translating_errors(self) -> Iterator[None]:
        try:
            yield
        except REDIS_ERRORS as error:
            if str(error).startswith("ROLLBACK"):
                raise RolledBackError(f"Redis at {self.place} came back with older data") from None
            if isinstance(error, OutOfMemoryError):
                raise FullError(f"Redis at {self.place} is out of memory (maxmemory)") from None
            if is_disk_error(error):
                raise DiskError(str(unavailable(self._url, error))) from None
            if isinstance(error, NoPermissionError | ReadOnlyReplicaError):
                raise ReadOnlyError(str(unavailable(self._url, error))) from None
            raise unavailable(self._url, error) from None

    def close(self) -> None:
        self.client.close()
