"""How long a person waits: for an event to show in `status`, and for `--help`."""

import json
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.ingest_load.drain import Drain
from benchmarks.ingest_load.workload import ARMS, SEGMENTS, Backlog
from benchmarks.table import Row, print_table
from tests.support.apache_kafka import ApacheKafka
from tests.support.topics import fresh_topics
from trackstop.kafka.clients import make_producer
from trackstop.local.servers import valkey

_TRIES = 20


def timed(title: str, action: Callable[[], None], target: float) -> Row:
    seconds = []
    for _ in range(_TRIES):
        time.sleep(random.uniform(0, 0.5))  # So that no try keeps step with the consumer's loop.
        began = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - began)
    result = f"median {statistics.median(seconds):.2f} s, longest of {_TRIES} {max(seconds):.2f} s"
    return Row(title, result, f"{target} s", max(seconds) <= target)


def trackstop(*arguments: str) -> str:
    command = [Path(sys.executable).with_name("trackstop"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def measure(broker: str, redis_url: str) -> Iterator[Row]:
    kafka, sent = fresh_topics(broker), []
    producer = make_producer(kafka)

    def send_and_see(users: Callable[[], int]) -> None:
        sent.append({"experiment": "bench", "user": len(sent), "arm": ARMS[0], "segment": SEGMENTS[0]})
        producer.produce(kafka.exposures_topic, json.dumps(sent[-1]).encode())
        producer.flush()
        while users() < len(sent):
            time.sleep(0.005)

    def status() -> int:
        return int(json.loads(trackstop("status", "bench", "--json", "--redis-url", redis_url))["users"])

    with Drain(Backlog(kafka), redis_url) as run:
        run.start()
        send_and_see(status)
        yield timed(
            "event to the report", lambda: send_and_see(lambda: run.experiments.report("bench").users), 1
        )
        yield timed("event to the output of `trackstop status`", lambda: send_and_see(status), 1)


def main() -> None:
    def show_help() -> None:
        assert "demo" in trackstop("--help")

    with ApacheKafka() as broker, valkey() as server:
        rows = list(measure(broker.address, server.url))
    print_table([*rows, timed("`trackstop --help`", show_help, 0.3)])


if __name__ == "__main__":
    main()
