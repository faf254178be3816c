"""What ingest is measured against. Each returns records a second."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import msgspec
import redis
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from benchmarks.ingest_load.workload import Backlog
from tests.support.tools import REPOSITORY
from tests.support.topics import partitions_of
from trackstop.kafka.clients import make_consumer

QUIXSTREAMS = "quixstreams==3.28.0"


class _Event(msgspec.Struct, gc=False):
    type: str
    user: str
    ts: int
    arm: str = ""
    segment: str = ""
    experiment: str = ""
    metric: str = ""
    value: float = 0.0


def bare(backlog: Backlog) -> float:
    """Consume and decode, and nothing else."""
    return _consume(backlog, backlog.records, lambda events: None)


def hincrby(backlog: Backlog, redis_url: str, records: int) -> float:
    """One round trip an event, with no counting rule at all."""
    with redis.Redis.from_url(redis_url) as client:

        def count(events: list[_Event]) -> None:
            for event in events:
                client.hincrby("counts", f"{event.type}:{event.arm}:{event.segment}")

        return _consume(backlog, records, count)


def quixstreams(backlog: Backlog) -> float:
    """It pins its own confluent-kafka, so it runs in its own environment."""
    home = REPOSITORY / ".cache" / "quixstreams"
    if not (home / "bin" / "python").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
    subprocess.run([home / "bin" / "python", "-m", "pip", "install", "--quiet", QUIXSTREAMS], check=True)
    kafka, program = backlog.kafka, Path(__file__).with_name("quixstreams_join.py")
    arguments = [kafka.brokers, kafka.exposures_topic, kafka.conversions_topic, str(backlog.records)]
    done = subprocess.run(
        [home / "bin" / "python", "-P", program, *arguments], stdout=subprocess.PIPE, check=True
    )
    result = json.loads(done.stdout.splitlines()[-1])
    for field, expected in (("users", backlog.users), ("converted", backlog.converted)):
        assert {tuple(cell.split(" ")): n for cell, n in result[field].items()} == expected, "wrong counts"
    return backlog.records / result["seconds"]


def _consume(backlog: Backlog, records: int, handle: Callable[[list[_Event]], None]) -> float:
    kafka, decode, done = backlog.kafka, msgspec.json.Decoder(_Event).decode, 0
    topics = (kafka.exposures_topic, kafka.conversions_topic)
    with closing(make_consumer(kafka)) as consumer:
        consumer.assign(
            [TopicPartition(t, n, OFFSET_BEGINNING) for t in topics for n in partitions_of(kafka, t)]
        )
        began = time.perf_counter()
        while done < records:
            events = [
                decode(record.value()) for record in consumer.consume(8_192, 0.05) if not record.error()
            ]
            handle(events)
            done += len(events)
        return done / (time.perf_counter() - began)
