"""Ingests the same records for three plain metrics on one event and for three filtered ones, in turn.

Each user has an exposure and an order. The cost is the CPU time of the pipeline and of Redis, without Kafka.
"""

import time

from benchmarks.pairs import ratio_by_round
from tests.events.records import Record, decoder_for
from tests.store.harness import PARTITION, START, Store, experiment
from tests.support.redis_servers import RedisServer
from trackstop.ingest.pipeline import Pipeline

ROUNDS, USERS, BATCH = 7, 6_000, 2_000
KINDS = ("shoes", "hats", "bags")
FILTERS: dict[str, list[object]] = {
    "plain": [None] * 3,
    "one filter matches each order": [{"kind": kind} for kind in KINDS],
    "all three match each order": [{"kind": {"$ne": f"no {kind}"}} for kind in KINDS],
}


def rate(redis: RedisServer, filters: list[object]) -> float:
    """Events for each second of CPU."""
    goal, *others = (
        {"name": "purchase", "family": family, "window": "1h"} | ({"where": where} if where else {})
        for family, where in zip(("bernoulli", "poisson", "gaussian"), filters, strict=True)
    )
    seen = {"type": "exposure", "experiment": "test", "epoch": 0, "ts": START}
    bought = {"type": "conversion", "metric": "purchase", "value": 19.9, "ts": START + 1}
    records = [Record(seen | {"user": f"u{n}", "arm": "abc"[n % 3]}) for n in range(USERS)]
    for n in range(USERS):
        properties = {"kind": KINDS[n // 3 % 3], "coupon": None, "items": 2}
        records.append(Record(bought | {"user": f"u{n}", "id": f"o{n}", "properties": properties}))

    def cpu() -> float:
        used = redis.client.info("cpu")
        return time.process_time() + float(used["used_cpu_user"] + used["used_cpu_sys"])

    redis.client.flushall()
    with Store(redis.url) as store:
        store.apply(experiment(metric=goal, metrics=dict(zip(("orders", "revenue"), others, strict=True))))
        entries = store.experiments.catalog.entries()
        pipeline = Pipeline(store.writer, decoder_for(), lambda: entries, lambda: store.now)
        pipeline.read(PARTITION, [])
        start = cpu()
        for first in range(0, len(records), BATCH):
            pipeline.read(PARTITION, records[first : first + BATCH])  # type: ignore[arg-type]
            pipeline.fold(None)
        pipeline.drain()
        seconds = cpu() - start
        assert store.writer.outcomes["counted"] == len(records)
    return len(records) / seconds


def main() -> None:
    with RedisServer() as redis:
        rounds = [{case: rate(redis, filters) for case, filters in FILTERS.items()} for _ in range(ROUNDS)]
    for case in list(FILTERS)[1:]:
        ratio = ratio_by_round((each[case] for each in rounds), (each["plain"] for each in rounds))
        print(f"{case}: {ratio} the rate with plain metrics, target 0.7")


if __name__ == "__main__":
    main()
