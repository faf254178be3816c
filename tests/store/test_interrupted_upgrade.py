"""An upgrade that is cut off after any command, and run again, leaves what a whole one leaves."""

import gzip
import json
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
import redis

from tests.store.formats.make import LATER, early_events, late_events
from tests.store.harness import PARTITION, Store
from tests.support.redis_dump import dump_commands
from trackstop.store import layout
from trackstop.store.catalog import upgrade
from trackstop.store.database import Database
from trackstop_allocator.errors import UnavailableError

FORMAT_1 = json.loads(gzip.decompress((Path(__file__).parent / "formats" / "format-1.json.gz").read_bytes()))
LEASE = b"trackstop:{control}:lease"
RELEASED_WRITERS = [b"trackstop:{%d}:writer:%b" % (shard, name) for shard in (0, 1) for name in (b"a", b"b")]


@pytest.fixture
def client(any_redis_url):
    with redis.Redis.from_url(any_redis_url) as opened:
        yield opened


def load_format_1(client):
    """The store as two running consumers of the release have it, in a Redis that knows no script."""
    with client.pipeline(transaction=False) as pipeline:
        pipeline.flushall().script_flush()
        for command, *arguments in FORMAT_1["redis"]:
            pipeline.execute_command(command, *(part.encode("latin-1") for part in arguments))
        for key in (LEASE, *RELEASED_WRITERS):
            pipeline.set(key, 1)
        pipeline.execute()


@contextmanager
def connected(url, *, cut_after=None):
    """A database and the commands it sends. Redis runs number `cut_after`, but its reply is lost."""
    with closing(Database(url)) as database:
        execute, sent = database.client.execute_command, []

        def execute_until_cut(*command, **options):
            assert len(sent) != cut_after, "a command was sent after the cut"
            sent.append(command[0])
            try:
                return execute(*command, **options)
            finally:
                if len(sent) == cut_after:
                    raise redis.ConnectionError("cut off")

        database.client.execute_command = execute_until_cut
        yield database, sent


def contents(client):
    """Every key and value. A hash's fields come in no fixed order."""
    found = {}
    for text in dump_commands(client, leave_out=lambda key: b":step:" in key):
        command, key, *parts = (part.encode("latin-1") for part in text)
        found[key] = dict(zip(parts[::2], parts[1::2], strict=True)) if command == b"HSET" else parts
    return found


def as_a_consumer_sees_it(url):
    """The experiments, the offset and the counts, once every stored event has come a second time."""
    with Store(url) as store:
        store.now = LATER
        store.fold(*early_events(), *late_events())
        entries = store.experiments.catalog.entries()
        counts = {name: store.counts(name) for name in ("signup", "revenue")}
        sums = {
            name: [part.tolist() for part in (each.users, each.total, each.mature_users, each.mature_total)]
            for name, each in counts.items()
        }
        return entries, store.writer.resume()[PARTITION].offset, sums


def test_an_upgrade_cut_off_after_any_command_ends_as_a_whole_one_does(client, any_redis_url):
    load_format_1(client)
    expected = contents(client)
    for key in (LEASE, *RELEASED_WRITERS):
        del expected[key]
    with connected(any_redis_url) as (database, whole):
        assert database.keys.lease == LEASE
        expected[database.keys.meta][b"format"] = b"%d" % layout.FORMAT
        assert upgrade(database)
    assert {"EVAL", "SCAN", "DEL", "HDEL"} <= set(whole)
    assert contents(client) == expected
    seen = as_a_consumer_sees_it(any_redis_url)

    for cut in range(1, len(whole) + 1):
        where = f"cut after command {cut} of {whole}"
        load_format_1(client)
        with connected(any_redis_url, cut_after=cut) as (database, _), pytest.raises(UnavailableError):
            upgrade(database)
        with connected(any_redis_url) as (database, _):
            assert upgrade(database) == ("HDEL" not in whole[:cut]), where
            assert not upgrade(database), where
        assert contents(client) == expected, where
        assert as_a_consumer_sees_it(any_redis_url) == seen, where
