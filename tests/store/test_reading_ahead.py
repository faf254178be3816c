"""Commands that are sent early get their own replies."""

from contextlib import closing

import pytest

from tests.support.redis_servers import RedisServer
from trackstop.store.database import Database, read_ahead, script_command
from trackstop_allocator.errors import UnavailableError


def numbered(database, count):
    for number in range(count):
        database.call("SET", f"key-{number}", number)
    return [[("GET", f"key-{number}"), ("EXISTS", "nothing")] for number in range(count)]


@pytest.mark.parametrize("count", [0, 1, 5])
def test_each_group_gets_its_own_replies(store, count):
    replies = read_ahead(store.database, numbered(store.database, count))
    assert list(replies) == [[b"%d" % number, 0] for number in range(count)]


def test_a_script_that_redis_has_forgotten_is_loaded(store):
    database = store.database
    database.client.script_flush()
    group = [script_command("losses", database.keys.shard(0)), ("EXISTS", "nothing")]
    assert list(read_ahead(database, [group] * 3)) == [[[0, 0], 0]] * 3


def test_stopping_early_leaves_no_reply_for_another_caller(store):
    database = store.database
    with closing(read_ahead(database, numbered(database, 3))) as replies:
        assert next(replies) == [b"0", 0]
    assert [database.call("GET", "key-2") for _ in range(3)] == [b"2"] * 3


def test_a_redis_that_dies_meanwhile_is_unavailable():
    with RedisServer() as server, closing(Database(server.url)) as database:
        replies = read_ahead(database, numbered(database, 4))
        next(replies)
        server.kill()
        with pytest.raises(UnavailableError, match="is not available"):
            list(replies)
