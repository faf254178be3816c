"""Redis memory for each user, the ingest rate and the consumer's own memory, as the users grow."""

import argparse
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from benchmarks.ingest_load.drain import Drain
from benchmarks.ingest_load.workload import CONVERSION_SHARE, DUPLICATE_SHARE, Backlog
from benchmarks.pairs import ratio_by_round
from benchmarks.table import Row, print_table
from tests.support import released
from tests.support.apache_kafka import ApacheKafka
from tests.support.topics import fresh_topics
from trackstop.local.servers import valkey

_STRETCH = 1_000_000
"""Users. The rate is measured on one stretch."""
_PAIRS = 3
_RECORDS_A_USER = 1 / (1 - CONVERSION_SHARE - DUPLICATE_SHARE)


class Size(NamedTuple):
    rate: float
    redis_microseconds: float
    """Of CPU, for each record."""
    bytes_a_user: float
    consumer_megabytes: float


def grow(
    program: str | None, backlog: Backlog, sizes: Iterable[int], *, release: released.Release | None = None
) -> Iterator[Size]:
    """Fills a new store up to each of these numbers of users."""
    with valkey(program=program) as server, Drain(backlog, server.url, release=release) as run:
        empty = run.redis.info("memory")["used_memory"]
        for size in sizes:
            if size > backlog.users.total() + 1:
                backlog.add(round((size - backlog.users.total()) * _RECORDS_A_USER))
            records = backlog.records - run.stored()
            run.start()
            began = run.cpu_seconds()[1]
            rate, seconds, megabytes = run.finish(), run.cpu_seconds()[1] - began, run.consumer_megabytes()
            run.consumer.stop()
            run.check()
            used = run.redis.info("memory")["used_memory"] - empty
            yield Size(rate, 1e6 * seconds / records, used / backlog.users.total(), megabytes)


def measure(broker: str, large: int, program: str | None) -> Iterator[Row]:
    small = Backlog(fresh_topics(broker))
    (before,) = grow(program, small, [_STRETCH], release=released.V0_1)
    (two_ids,) = grow(program, Backlog(fresh_topics(broker), style="segment with two ids"), [_STRETCH])
    # A new store and the large one take turns, so that a slow minute of the machine slows both.
    stretches = grow(
        program, Backlog(fresh_topics(broker)), range(large - _PAIRS * _STRETCH, large + 1, _STRETCH)
    )
    next(stretches)
    lasts, firsts = zip(*((last, *grow(program, small, [_STRETCH])) for last in stretches), strict=True)
    for title, size, most in (
        (f"at {_STRETCH:,} users, by {released.COMMIT[:7]}", before, 64),
        (f"at {_STRETCH:,} users", firsts[-1], before.bytes_a_user),
        ("the same, with two ids on every event", two_ids, 100),
        (f"at {large:,} users", lasts[-1], 64),
    ):
        result = f"{size.bytes_a_user:.1f} bytes a user; the consumer {size.consumer_megabytes:.0f} MB"
        yield Row(f"Redis memory {title}", result, f"{most:.1f}", size.bytes_a_user <= most)
    first, last = (sorted(sizes)[_PAIRS // 2] for sizes in (firsts, lasts))
    ratio = ratio_by_round((size.rate for size in lasts), (size.rate for size in firsts))
    result = (
        f"{ratio}; {last.rate:,.0f}/s against {first.rate:,.0f}/s; "
        f"Redis {last.redis_microseconds:.1f} µs a record against {first.redis_microseconds:.1f}"
    )
    title = f"ingest over the last {_PAIRS} million users, against the first million"
    yield Row(title, result, "0.85 ×", ratio.median >= 0.85)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--users", type=int, default=10_000_000, help="in the large store; at least 4 million"
    )
    parser.add_argument("--server", help="a valkey-server or redis-server, in place of the embedded one")
    given = parser.parse_args()
    with ApacheKafka() as broker:
        print_table(measure(broker.address, given.users, given.server))


if __name__ == "__main__":
    main()
