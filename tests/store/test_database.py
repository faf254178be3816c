from contextlib import closing

from tests.support import redis_servers
from tests.support.traffic import now
from trackstop.store.database import Database


def test_the_server_tells_its_time(any_redis_url):
    with closing(Database(any_redis_url)) as database:
        assert now() <= database.time() <= now()


def test_a_user_who_may_not_ask_gets_no_time():
    with (
        redis_servers.acl("~trackstop:* +@all -@dangerous -time", valkey=True) as redis,
        closing(Database(redis.url)) as database,
    ):
        assert database.time() is None
