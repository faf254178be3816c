"""Redis memory for each user, the ingest rate and the consumer's own memory, as the users grow."""

import argparse
from collections.abc import Iterator

from benchmarks.ingest_load.drain import Drain
from benchmarks.ingest_load.workload import CONVERSION_SHARE, DUPLICATE_SHARE, Backlog
from benchmarks.table import Row, print_table
from tests.support.apache_kafka import ApacheKafka
from tests.support.topics import fresh_topics
from trackstop.local.servers import valkey

_STRETCH = 1_000_000
"""Users. The rate is measured on the last stretch before each size."""
_RECORDS_A_USER = 1 / (1 - CONVERSION_SHARE - DUPLICATE_SHARE)


def measure(broker: str, redis_url: str, sizes: list[int]) -> Iterator[Row]:
    backlog = Backlog(fresh_topics(broker))
    with Drain(backlog, redis_url) as run:
        empty = run.redis.info("memory")["used_memory"]
        for size in sizes:
            for users in (size - _STRETCH, size):
                if users > backlog.users.total():
                    backlog.add(round((users - backlog.users.total()) * _RECORDS_A_USER))
                    run.start()
                    rate, megabytes = run.finish(), run.consumer_megabytes()
                    run.consumer.stop()
            run.check()
            each = (run.redis.info("memory")["used_memory"] - empty) / backlog.users.total()
            yield Row(f"Redis memory at {size:,} users", f"{each:.1f} bytes a user", "64", each <= 64)
            yield Row("ingest rate over the last million of them", f"{rate:,.0f}/s")
            yield Row("the consumer's resident memory then", f"{megabytes:.0f} MB")


def with_two_ids(broker: str, users: int) -> Row:
    backlog = Backlog(fresh_topics(broker), style="segment with two ids").add(round(users * _RECORDS_A_USER))
    with valkey() as server, Drain(backlog, server.url) as run:
        empty = run.redis.info("memory")["used_memory"]
        run.start()
        run.finish()
        run.check()
        each = (run.redis.info("memory")["used_memory"] - empty) / backlog.users.total()
    return Row(f"Redis memory at {users:,} users with two ids", f"{each:.1f} bytes a user", "64", each <= 64)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, nargs="+", default=[1_000_000, 10_000_000])
    sizes = parser.parse_args().users
    with ApacheKafka() as broker, valkey() as server:
        print_table([*measure(broker.address, server.url, sizes), with_two_ids(broker.address, sizes[0])])


if __name__ == "__main__":
    main()
