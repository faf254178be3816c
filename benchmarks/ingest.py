"""Ingest speed beside the release and its peers: one consumer, one Valkey and Apache Kafka."""

import argparse
import re
import statistics
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.ingest_load import peers
from benchmarks.ingest_load.drain import Drain
from benchmarks.ingest_load.workload import Backlog
from benchmarks.pairs import ratio_by_round
from benchmarks.table import Row, print_table
from tests.support import released
from tests.support.apache_kafka import ApacheKafka
from tests.support.redis_servers import cluster
from tests.support.topics import fresh_topics
from tests.support.waiting import wait_for
from trackstop.local.servers import valkey

_SLOW_MICROSECONDS = 1_000
_TWO_IDS = "the Segment preset, with two ids on every event"
_MIX = "the mix of those three, with two ids"
_RELEASED = {"native": "native, by 0.2", _TWO_IDS: "two ids, by 0.2"}
_TRAFFIC = {
    "five exposures a user": ({"exposures_a_user": 5}, 1.2),
    "one covariate": ({"covariate": True}, 1.5),
    "three orders a user": ({"orders_a_user": 3}, 2.5),
    _MIX: (
        {"exposures_a_user": 5, "covariate": True, "orders_a_user": 3, "style": "segment with two ids"},
        None,
    ),
}
"""How each backlog differs, and the most that a record may cost Redis, against a native one."""
_CONSUMERS, _SHARDS, _PARTITIONS = 4, 64, 4
_VARIANTS = {
    "a goal, two guardrails and two secondary metrics": ({"several_metrics": True}, 0.7),
    "through the Segment preset": ({"style": "segment"}, 0.6),
    _TWO_IDS: ({"style": "segment with two ids"}, 0.6),
    "100 experiments on one metric": ({"names": tuple(f"bench-{number}" for number in range(100))}, 0.5),
}
"""How each backlog differs, and its least share of the native rate."""


class Run(NamedTuple):
    rate: float
    consumer_microseconds: float
    redis_microseconds: float
    """Of CPU, for each record."""
    slow_calls: list[float]
    calls: int
    percentiles: dict[str, float]
    """Of those calls, in microseconds."""


def drain(backlog: Backlog, program: str | None, release: released.Release | None) -> Run:
    slow_log = ["--slowlog-log-slower-than", str(_SLOW_MICROSECONDS), "--slowlog-max-len", "100000"]
    with (
        valkey(options=slow_log, program=program) as server,
        Drain(backlog, server.url, release=release) as run,
    ):
        run.start()
        before, records = run.cpu_seconds(), backlog.records - run.stored()
        rate = run.finish()
        used = [1e6 * (now - then) / records for now, then in zip(run.cpu_seconds(), before, strict=True)]
        slow = sorted(call["duration"] / 1_000 for call in run.redis.slowlog_get(100_000))
        calls = run.redis.info("commandstats")["cmdstat_evalsha"]["calls"]
        percentiles = run.redis.info("latencystats")["latency_percentiles_usec_evalsha"]
        run.check()
    return Run(rate, used[0], used[1], slow, calls, percentiles)


def describe(run: Run) -> str:
    cpu = f"consumer {run.consumer_microseconds:.1f} µs, Redis {run.redis_microseconds:.1f} µs"
    return f"{run.rate:,.0f}/s (CPU a record: {cpu})"


def in_turn(backlogs: dict[str, Backlog], repeats: int, program: str | None) -> dict[str, list[Run]]:
    """They take turns, so that a slow minute of the machine slows them all."""
    rounds = [
        {
            name: drain(backlog, program, released.V0_2 if name in _RELEASED.values() else None)
            for name, backlog in backlogs.items()
        }
        for _ in range(repeats)
    ]
    return {name: [each[name] for each in rounds] for name in backlogs}


def paired(title: str, runs: list[Run], others: list[Run], floor: float, shown: list[Run]) -> Row:
    ratio = ratio_by_round((run.rate for run in runs), (run.rate for run in others))
    result = f"{ratio}; {describe(statistics.median_low(shown))}"
    return Row(title, result, f"{floor:g} ×", ratio.median >= floor)


def redis_cost(title: str, runs: list[Run], others: list[Run], most: float | None) -> Row:
    ratio = ratio_by_round(*((run.redis_microseconds for run in each) for each in (runs, others)))
    result = f"Redis CPU {ratio}; {describe(statistics.median_low(runs))}"
    return Row(title, result) if most is None else Row(title, result, f"{most:g} ×", ratio.median <= most)


def cpu_a_record(broker: str, records: int, *, scaled_out: bool) -> tuple[float, float]:
    """Of the consumers and of Redis, in microseconds. Records come once all have their partitions."""
    backlog = Backlog(fresh_topics(broker, partitions=_PARTITIONS))
    with cluster(valkey=True) if scaled_out else valkey() as servers:
        spread = {"cluster": [node.client for node in servers.nodes], "shards": _SHARDS} if scaled_out else {}
        with Drain(backlog, servers.url, **spread) as run:
            run.start(_CONSUMERS if scaled_out else 1)
            backlog.add(records, at_once=True)
            before = run.cpu_seconds()
            run.finish()
            consumers, redis = (
                1e6 * (now - then) / backlog.records
                for now, then in zip(run.cpu_seconds(), before, strict=True)
            )
            wait_for(lambda: run.check() or True, "the right counts", ignoring=AssertionError)
    return consumers, redis


def scaling_out(broker: str, records: int, repeats: int) -> Iterator[Row]:
    rounds = [
        [cpu_a_record(broker, records, scaled_out=out) for out in (True, False)] for _ in range(repeats)
    ]
    for index, side in enumerate(("the consumers'", "Redis's")):
        many, one = ([run[index] for run in runs] for runs in zip(*rounds, strict=True))
        ratio = ratio_by_round(many, one)
        result = f"{ratio}; {statistics.median(many):.1f} µs against {statistics.median(one):.1f}"
        yield Row(
            f"{side} CPU, {_CONSUMERS} consumers on {_SHARDS} shards", result, "1.5 ×", ratio.median <= 1.5
        )


def against_peers(backlog: Backlog, native: Run) -> Iterator[Row]:
    bare = peers.bare(backlog)
    yield Row("share of bare consume-and-decode", f"{native.rate / bare:.0%} of {bare:,.0f}/s")
    with valkey() as server:
        hincrby = peers.hincrby(backlog, server.url, min(backlog.records, 50_000))
    for name, rate, times in (
        ("one HINCRBY an event", hincrby, 15),
        ("quixstreams", peers.quixstreams(backlog), 3),
    ):
        result = f"{native.rate / rate:.1f} × {rate:,.0f}/s"
        yield Row(f"against {name}", result, f"{times} ×", native.rate >= times * rate)


def measure(broker: str, given: argparse.Namespace) -> Iterator[Row]:
    backlog = Backlog(fresh_topics(broker)).add(given.records)
    peers.bare(backlog)  # It warms the broker.
    variants = {
        title: Backlog(fresh_topics(broker), **keys).add(given.records)
        for title, (keys, _) in (_VARIANTS | _TRAFFIC).items()
        if re.search(given.only, title)
    }
    backlogs = {"native": backlog, **variants}
    as_released = {title: backlogs[name] for name, title in _RELEASED.items() if name in backlogs}
    runs = in_turn(as_released | backlogs, given.repeats, given.server)
    native = statistics.median_low(runs["native"])
    yield Row(f"ingest of {backlog.records:,} records", describe(native))
    for name, title in _RELEASED.items():
        if name in backlogs:
            yield paired(f"against {title}", runs[name], runs[title], 1, shown=runs[title])
            yield redis_cost("the same", runs[name], runs[title], 1)
    for title in variants:
        if title in _TRAFFIC:
            yield redis_cost(title, runs[title], runs["native"], _TRAFFIC[title][1])
        else:
            yield paired(title, runs[title], runs["native"], _VARIANTS[title][1], shown=runs[title])
    longest, over = max(native.slow_calls, default=0), sum(call > 5 for call in native.slow_calls)
    median, p99 = (native.percentiles[key] / 1_000 for key in ("p50", "p99"))
    result = f"{longest:.1f} ms (median {median:.1f}, p99 {p99:.1f}; {over} of {native.calls:,} over 5 ms)"
    yield Row("longest Redis call", result, "5 ms", longest <= 5)
    if re.search(given.only, "peers"):
        yield from against_peers(backlog, native)
    if re.search(given.only, "scaling out"):
        yield from scaling_out(broker, given.records, given.repeats)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--only", default="", help="a regular expression for the variants' titles, `peers` or `scaling`"
    )
    parser.add_argument("--server", help="a valkey-server or redis-server, in place of the embedded one")
    given = parser.parse_args()
    with ApacheKafka() as broker:
        print_table(measure(broker.address, given))


if __name__ == "__main__":
    main()
