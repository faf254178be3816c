"""Rebuilding an `external` experiment of a user a minute, with 3 arms, 20 segments and 5 metrics.

A consumer runs beside it, and another experiment gets traffic throughout. Peaks are read from /proc.
"""

import argparse
import random
import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import psutil

from benchmarks.table import Row, print_table
from tests.support.commands import COMMAND, Process
from tests.support.topics import fresh_topics, produce
from tests.support.traffic import conversion, exposure, now
from tests.support.trial import SIGNUP, Trial
from tests.support.waiting import wait_for
from trackstop.local.servers import tansu, valkey
from trackstop.model.experiment import Experiment, Metric, Segment
from trackstop.model.units import DAY, MINUTE, SECOND
from trackstop.service.experiments import Experiments

TARGET_MB = 400
_ROUNDS = 10
"""Of planning, with new users in both experiments, once the rebuild is over."""

# With so short a window, hardly two users share a row until they are compacted.
WIDE = Experiment(
    name="wide",
    arms=("a", "b", "c"),
    segments=tuple(Segment(name=f"s{number}") for number in range(20)),
    metric=Metric(name="purchase", window=10 * MINUTE),
    metrics=tuple(
        Metric(label=f"m{number}", name=f"event{number}", family=family, window=10 * MINUTE)
        for number, family in enumerate(("gaussian", "gaussian", "poisson", "bernoulli"))
    ),
    lateness=MINUTE,
    external=True,
)


def visit(rng: random.Random, ts: int) -> Iterator[dict[str, object]]:
    yield exposure(WIDE, f"u{ts}", rng.choice(WIDE.arms), ts, segment=rng.choice(WIDE.segment_names))
    for metric in WIDE.all_metrics:
        if rng.random() < 0.1:
            yield conversion(WIDE, f"u{ts}", ts + SECOND, rng.uniform(1, 99), metric=metric.name)


def peak_mb(process: Process) -> float:
    """0 once it has ended."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.process.pid}/status").read_text()):
            return int(found[1]) * 1_024 / 1e6
    return 0.0


def last_peak_mb(process: Process) -> float:
    peak = 0.0
    while latest := peak_mb(process):
        peak = latest
        time.sleep(0.01)
    return peak


def measure(days: int) -> Iterator[Row]:
    rng, users = random.Random(0), days * DAY // MINUTE
    with valkey() as redis, tansu() as broker:
        kafka = fresh_topics(broker.address)
        first = now() - (days + 1) * DAY
        produce(kafka, (event for user in range(users) for event in visit(rng, first + user * MINUTE)))
        with Trial(redis.url, kafka, SIGNUP) as trial, closing(Experiments(redis.url)) as store:
            consumer, client = trial.begin(), store.database.client
            wait_for(lambda: (store.watermark() or 0) > now() - MINUTE, "the backlog", timeout=600)
            trial.apply(WIDE)
            client.config_set("slowlog-max-len", 100_000)
            client.slowlog_reset()

            def wait_of_the_other() -> float:
                """Seconds from one more user until a report has them."""
                began, before = time.monotonic(), store.report_store.postings()[SIGNUP.name].report.users
                trial.send([exposure(SIGNUP, f"u{now()}", rng.choice(SIGNUP.arms), now(), epoch=0)])
                wait_for(lambda: store.report_store.postings()[SIGNUP.name].report.users > before, "a plan")
                return time.monotonic() - began

            wait_for(lambda: SIGNUP.name in store.report_store.postings(), "the first report")
            waits = []
            with (
                Process([*COMMAND, "rebuild", WIDE.name], env=trial.env) as rebuild,
                ThreadPoolExecutor(1) as pool,
            ):
                peak = pool.submit(last_peak_mb, rebuild)
                while rebuild.running:
                    waits.append(wait_of_the_other())
                rebuild_mb = peak.result()
                assert f"{users:,} users" in rebuild.log, rebuild.log
            cpu = sum(psutil.Process(consumer.process.pid).cpu_times()[:2])
            for _ in range(_ROUNDS):
                produce(kafka, visit(rng, now() - SECOND))
                waits.append(wait_of_the_other())
            cpu = sum(psutil.Process(consumer.process.pid).cpu_times()[:2]) - cpu
            wait_for(lambda: trial.report(WIDE)["users"] == users + _ROUNDS, "the new users")
            assert trial.report(WIDE)["mature_users"] == users

            for name, used in (("consumer", peak_mb(consumer)), ("`rebuild` command", rebuild_mb)):
                yield Row(f"the {name}'s peak", f"{used:.0f} MB", f"{TARGET_MB} MB", used <= TARGET_MB)
            memory = client.info("memory")
            used, most = (memory[key] / 1e6 for key in ("used_memory", "used_memory_peak"))
            yield Row("Redis", f"{used:.0f} MB, and {most:.0f} MB at its peak")
            info = client.info("cpu")
            yield Row("Redis's CPU in all", f"{info['used_cpu_user'] + info['used_cpu_sys']:.0f} s")
            slowest = max((call["duration"] for call in client.slowlog_get(100_000)), default=0)
            yield Row(
                "the longest call, by the clock", f"{slowest / 1_000:.0f} ms" if slowest else "under 10 ms"
            )
            yield Row("the consumer's CPU for a round in which both have changed", f"{cpu / _ROUNDS:.2f} s")
            yield Row("the longest wait for the other experiment's report", f"{max(waits):.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=90)
    print_table(measure(parser.parse_args().days))


if __name__ == "__main__":
    main()
