"""Redis memory for each user, the ingest rate and the consumer's own memory, as the users grow."""

import argparse
from collections.abc import Iterator
from itertools import chain

from benchmarks.ingest_load.drain import Drain
from benchmarks.ingest_load.workload import CONVERSION_SHARE, DUPLICATE_SHARE, Backlog, Style
from benchmarks.table import Row, print_table
from tests.support.apache_kafka import ApacheKafka
from tests.support.topics import fresh_topics
from trackstop.local.servers import valkey

_STRETCH = 1_000_000
"""Users. The rate is measured on the last stretch before each size."""
_RECORDS_A_USER = 1 / (1 - CONVERSION_SHARE - DUPLICATE_SHARE)


def measure(broker: str, sizes: list[int], style: Style) -> Iterator[Row]:
    backlog = Backlog(fresh_topics(broker), style=style)
    with valkey() as server, Drain(backlog, server.url) as run:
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
            yield Row(
                f"Redis memory at {size:,} users, {style}", f"{each:.1f} bytes a user", "64", each <= 64
            )
            yield Row("ingest rate over the last million of them", f"{rate:,.0f}/s")
            yield Row("the consumer's resident memory then", f"{megabytes:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, nargs="+", default=[1_000_000, 10_000_000])
    sizes = parser.parse_args().users
    with ApacheKafka() as broker:
        native = measure(broker.address, sizes, "native")
        print_table(chain(native, measure(broker.address, sizes[:1], "segment with two ids")))


if __name__ == "__main__":
    main()
