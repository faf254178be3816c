"""Ingest speed beside its peers: one consumer, one Valkey, Apache Kafka, every counting rule on."""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.ingest_load import peers
from benchmarks.ingest_load.drain import Drain
from benchmarks.ingest_load.workload import Backlog
from benchmarks.table import Row, print_table
from tests.support.apache_kafka import ApacheKafka
from tests.support.topics import fresh_topics
from trackstop.local.servers import valkey

_SLOW_MICROSECONDS = 1_000
_REPEATS = 3


class Run(NamedTuple):
    rate: float
    consumer_microseconds: float
    redis_microseconds: float
    """Of CPU, for each record."""
    slow_calls: list[float]
    calls: int
    percentiles: dict[str, float]
    """Of those calls, in microseconds."""


def drain(backlog: Backlog) -> Run:
    slow_log = ["--slowlog-log-slower-than", str(_SLOW_MICROSECONDS), "--slowlog-max-len", "100000"]
    with valkey(options=slow_log) as server, Drain(backlog, server.url) as run:
        run.start()
        before = run.cpu_seconds()
        rate = run.finish()
        used = [
            1e6 * (now - then) / backlog.records for now, then in zip(run.cpu_seconds(), before, strict=True)
        ]
        slow = sorted(call["duration"] / 1_000 for call in run.redis.slowlog_get(100_000))
        calls = run.redis.info("commandstats")["cmdstat_evalsha"]["calls"]
        percentiles = run.redis.info("latencystats")["latency_percentiles_usec_evalsha"]
        run.check()
    return Run(rate, used[0], used[1], slow, calls, percentiles)


def median_run(backlog: Backlog) -> Run:
    return sorted(drain(backlog) for _ in range(_REPEATS))[_REPEATS // 2]


def describe(run: Run) -> str:
    cpu = f"consumer {run.consumer_microseconds:.1f} µs, Redis {run.redis_microseconds:.1f} µs"
    return f"{run.rate:,.0f}/s (CPU a record: {cpu})"


def measure(broker: str, records: int) -> Iterator[Row]:
    backlog = Backlog(fresh_topics(broker)).add(records)
    bare = max(peers.bare(backlog) for _ in range(2))  # The first pass warms the broker.
    native = median_run(backlog)
    yield Row(f"ingest of {backlog.records:,} records", describe(native))
    longest, over = max(native.slow_calls, default=0), sum(call > 5 for call in native.slow_calls)
    median, p99 = (native.percentiles[key] / 1_000 for key in ("p50", "p99"))
    result = f"{longest:.1f} ms (median {median:.1f}, p99 {p99:.1f}; {over} of {native.calls:,} over 5 ms)"
    yield Row("longest Redis call in that run", result, "5 ms", longest <= 5)
    yield Row("share of bare consume-and-decode", f"{native.rate / bare:.0%} of {bare:,.0f}/s")
    with valkey() as server:
        rate = peers.hincrby(backlog, server.url, min(records, 50_000))
    yield Row(
        "against one HINCRBY an event",
        f"{native.rate / rate:.1f} × {rate:,.0f}/s",
        "15 ×",
        native.rate >= 15 * rate,
    )
    rate = peers.quixstreams(backlog)
    yield Row(
        "against quixstreams", f"{native.rate / rate:.1f} × {rate:,.0f}/s", "3 ×", native.rate >= 3 * rate
    )

    names = tuple(f"bench-{number}" for number in range(100))
    for title, variant, floor in (
        ("through the Segment preset", Backlog(fresh_topics(broker), style="segment"), 0.6),
        (
            "the same, with two ids on every event",
            Backlog(fresh_topics(broker), style="segment with two ids"),
            0.6,
        ),
        ("100 experiments on one metric", Backlog(fresh_topics(broker), names), 0.5),
    ):
        run = median_run(variant.add(records))
        share = run.rate / native.rate
        yield Row(title, f"{share:.0%} of that rate: {describe(run)}", f"{floor:.0%}", share >= floor)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=2_000_000)
    records = parser.parse_args().records
    with ApacheKafka() as broker:
        print_table(measure(broker.address, records))


if __name__ == "__main__":
    main()
