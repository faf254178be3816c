"""Has Redis answer the next commands while Python works on the last replies."""

from collections.abc import Generator, Iterable, Sequence
from itertools import chain, pairwise
from typing import Any

from redis import Redis
from redis.exceptions import ResponseError

from trackstop.store.database import Command, Database

_REFUSED = object()


def read_ahead(database: Database, groups: Iterable[Sequence[Command]]) -> Generator[list[Any], None, None]:
    """The replies to each group of commands, which must only read. Close it to stop early.

    A group is sent before the replies to the one before it are given out. A Cluster is asked only when its
    replies are wanted. Raises UnavailableError.
    """
    if not isinstance(database.client, Redis):
        yield from map(database.call_each, groups)
        return
    pool: Any = database.client.connection_pool
    with database.translating_errors():
        connection = pool.get_connection()
    try:
        for sent, following in pairwise(chain([None], groups, [None])):
            with database.translating_errors():
                replies = [_reply(connection) for _ in sent or ()]
                if following:
                    connection.send_packed_command(connection.pack_commands(following), check_health=False)
            if sent is not None:
                # The usual path loads a script that Redis lacks, and explains any other refusal.
                yield database.call_each(sent) if _REFUSED in replies else replies
    except BaseException:
        connection.disconnect()  # Its next user must not get the replies that are still to come.
        raise
    finally:
        pool.release(connection)


def _reply(connection: Any) -> object:
    try:
        return connection.read_response()
    except ResponseError:
        return _REFUSED
