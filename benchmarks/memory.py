"""Redis memory for each user, the ingest rate and the consumer's own memory, as the users grow."""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.ingest_load.drain import Drain
from benchmarks.ingest_load.workload import CONVERSION_SHARE, DUPLICATE_SHARE, Backlog, Style
from benchmarks.table import Row, print_table
from tests.support import released
from tests.support.apache_kafka import ApacheKafka
from tests.support.topics import fresh_topics
from trackstop.local.servers import valkey

_STRETCH = 1_000_000
"""Users. The rate is measured on the last stretch before each size."""
_RECORDS_A_USER = 1 / (1 - CONVERSION_SHARE - DUPLICATE_SHARE)


class Size(NamedTuple):
    bytes_a_user: float
    rate: float
    consumer_megabytes: float


def grow(
    broker: str, sizes: list[int], style: Style = "native", *, of_release: bool = False
) -> Iterator[Size]:
    backlog = Backlog(fresh_topics(broker), style=style)
    with valkey() as server, Drain(backlog, server.url, of_release=of_release) as run:
        empty = run.redis.info("memory")["used_memory"]
        for size in sizes:
            for users in (size - _STRETCH, size):
                if users > backlog.users.total():
                    backlog.add(round((users - backlog.users.total()) * _RECORDS_A_USER))
                    run.start()
                    rate, megabytes = run.finish(), run.consumer_megabytes()
                    run.consumer.stop()
            run.check()
            yield Size(
                (run.redis.info("memory")["used_memory"] - empty) / backlog.users.total(), rate, megabytes
            )


def measure(broker: str, small: int, large: int) -> Iterator[Row]:
    (before,) = grow(broker, [small], of_release=True)
    (two_ids,) = grow(broker, [small], "segment with two ids")
    first, last = grow(broker, [small, large])
    for title, size, most in (
        (f"at {small:,} users, by {released.COMMIT[:7]}", before, 64),
        (f"at {small:,} users", first, before.bytes_a_user),
        ("the same, with two ids on every event", two_ids, 100),
        (f"at {large:,} users", last, 64),
    ):
        result = f"{size.bytes_a_user:.1f} bytes a user; the consumer {size.consumer_megabytes:.0f} MB"
        yield Row(f"Redis memory {title}", result, f"{most:.1f}", size.bytes_a_user <= most)
    result = f"{last.rate:,.0f}/s, {last.rate / first.rate:.0%} of {first.rate:,.0f}/s"
    yield Row(
        "ingest over the last million users, against the first", result, "85%", last.rate >= 0.85 * first.rate
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, nargs=2, default=[1_000_000, 10_000_000])
    sizes = parser.parse_args().users
    with ApacheKafka() as broker:
        print_table(measure(broker.address, *sizes))


if __name__ == "__main__":
    main()
