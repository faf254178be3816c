"""The allocator's speed and memory, each beside its reference: one sidecar on one Valkey."""

import argparse
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count

import growthbook
import psutil
import redis
from msgspec.structs import replace

from benchmarks.allocator_load.events import events_over_http
from benchmarks.allocator_load.generators import flood, pace
from benchmarks.allocator_load.release import against_release
from benchmarks.ingest_load.drain import Drain
from benchmarks.ingest_load.workload import ARMS, Backlog, experiment
from benchmarks.pairs import ratio_by_round
from benchmarks.table import Row, print_table
from tests.support.apache_kafka import ApacheKafka
from tests.support.commands import Process, Service, Trackstop, http
from tests.support.ports import free_port
from tests.support.topics import fresh_topics
from tests.support.waiting import wait_for
from trackstop.local.servers import valkey
from trackstop.model.experiment import Layer
from trackstop.service.experiments import Experiments
from trackstop_allocator import Allocator
from trackstop_allocator.common import settings
from trackstop_allocator.common.conditions import parse_condition
from trackstop_allocator.common.keys import ASSIGNMENT, Keys, hash_user
from trackstop_allocator.sticky import MAX_BATCH, Claim, ClaimRunner

NAME = "routed"
PATH = f"/v1/assign?experiment={NAME}&segment=night&user="
KNOWN_USERS = 10_000
RATE = 2_000
BACKLOG = 2_000_000
AUDIENCE = {"country": {"$in": ["DE", "FR"]}, "app_version": {"$vgte": "5.2.0"}, "staff": {"$ne": True}}
ATTRIBUTES = {"country": "FR", "app_version": "5.10.1", "staff": False}


class Bench(ExitStack):
    """A running experiment, its sidecar with KNOWN_USERS known, and the empty handler."""

    def __init__(self) -> None:
        super().__init__()
        self.url = self.enter_context(valkey(port=free_port())).url
        self.experiments = Experiments(self.url)
        self.callback(self.experiments.close)
        self.experiments.apply(experiment(NAME), by="benchmark")
        self.sidecar = self.enter_context(Service("allocator", env=Trackstop(redis_url=self.url).env))
        self.sidecar.wait_until_ready()
        self.empty_port = free_port()
        command = [sys.executable, "-m", "benchmarks.allocator_load.empty", self.empty_port]
        self.enter_context(Process(command))
        wait_for(lambda: http(f"http://127.0.0.1:{self.empty_port}"), ignoring=OSError)
        self._crowds = count()
        flooded = 0
        while flooded < 2 * KNOWN_USERS:
            flooded += flood(self.sidecar.port, f"{PATH}known-", users=KNOWN_USERS, seconds=2)[0]

    def kinds(self) -> dict[str, tuple[int, str, int]]:
        """The port, the path and the number of users, with strangers afresh on each call."""
        return {
            "empty": (self.empty_port, f"{PATH}known-", KNOWN_USERS),
            "known": (self.sidecar.port, f"{PATH}known-", KNOWN_USERS),
            "new": (self.sidecar.port, f"{PATH}crowd-{next(self._crowds)}-", 10**9),
        }

    def answers(self, reason: str) -> int:
        line = f'trackstop_allocator_answers_total{{reason="{reason}"}} '
        return int(float(self.sidecar.get("/metrics").partition(line)[2].split()[0]))


def in_process(bench: Bench) -> Iterator[Row]:
    """Each side is timed on users whom it enrols. The SDK's objects are made beforehand."""
    gated = replace(experiment("gated"), traffic=0.5, layer=Layer(name="page", start=0.0, end=0.5))
    bench.experiments.apply(gated, by="benchmark")
    gates = {"coverage": 0.5, "namespace": ("page", 0.0, 0.5)}
    targeted = replace(experiment("targeted"), audience=parse_condition(AUDIENCE).text)
    bench.experiments.apply(targeted, by="benchmark")
    with Allocator(bench.url) as allocator:
        for name, features, words, target in (
            (NAME, {}, "", 3),
            ("gated", gates, " with a ramp and a layer,", 6),
            ("targeted", {"condition": AUDIENCE}, " with an audience of three conditions,", 5),
        ):
            test = growthbook.Experiment(key=name, variations=list(ARMS), **features)
            ours, theirs = _microseconds_in_process(allocator, test)
            yield Row(
                f"a known user in process,{words} against GrowthBook's `run`",
                f"{theirs / ours:.1f} × ({ours:.1f} µs against {theirs:.1f} µs)",
                f"{target} ×",
                theirs >= target * ours,
            )


def _microseconds_in_process(allocator: Allocator, test: growthbook.Experiment) -> tuple[float, float]:
    name, everyone = test.key, [f"known-{number}" for number in range(5_000)]
    assign, given = allocator.assign, ATTRIBUTES if test.condition else None
    users = [user for user in everyone if assign(name, user, "night", attributes=given).in_experiment][:1_000]
    books = [growthbook.GrowthBook(attributes={"id": user, **(given or {})}) for user in everyone]
    books = [book for book in books if book.run(test).inExperiment][:1_000]

    def microseconds(assign_all: Callable[[], list[str]]) -> float:
        began = time.thread_time()
        arms = assign_all()
        elapsed = time.thread_time() - began
        assert set(arms) == set(ARMS)
        return elapsed / len(arms) * 1e6

    rounds = [
        (
            microseconds(lambda: [assign(name, user, "night", attributes=given).arm for user in users]),
            microseconds(lambda: [book.run(test).value for book in books]),
        )
        for _ in range(101)
    ]
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    return ours, theirs


def throughput(bench: Bench) -> Iterator[Row]:
    rounds = [
        {kind: flood(port, path, users=n, seconds=3)[1] for kind, (port, path, n) in bench.kinds().items()}
        for _ in range(7)
    ]
    rates = {kind: [each[kind] for each in rounds] for kind in rounds[0]}
    for kind, floor in (("known", 0.8), ("new", 0.5)):
        ratio = ratio_by_round(rates[kind], rates["empty"])
        result = f"{ratio}; {statistics.median(rates[kind]):,.0f}/s"
        yield Row(
            f"HTTP, {kind} users, against the empty handler", result, f"{floor:g} ×", ratio.median >= floor
        )


def latency(bench: Bench, *, rounds: int, when: str = "") -> list[Row]:
    """The kinds take turns, a second each, so that all meet the same conditions."""
    seconds: dict[str, list[float]] = {}
    for _ in range(rounds):
        for kind, (port, path, _) in bench.kinds().items():
            seconds.setdefault(kind, []).extend(pace(port, [f"{path}{n}" for n in range(RATE)], rate=RATE))
    p99 = {kind: statistics.quantiles(each, n=100)[98] * 1e3 for kind, each in seconds.items()}
    return [
        Row(
            f"p99 at {RATE:,}/s, {kind} users{when}",
            f"{p99[kind]:.2f} ms (median {statistics.median(seconds[kind]) * 1e3:.2f}; "
            f"empty handler's p99 {p99['empty']:.2f})",
            *(() if when else ("2 ms", p99[kind] < 2)),
        )
        for kind in ("known", "new")
    ]


def memory(bench: Bench) -> Iterator[Row]:
    room = settings.CACHE_SIZE
    while room > 0:
        port, path, users = bench.kinds()["new"]
        room -= flood(port, path, users=users, seconds=3)[0]
    used = psutil.Process(bench.sidecar.process.pid).memory_info().rss / 1e6
    yield Row(f"resident, with a full cache of {settings.CACHE_SIZE:,}", f"{used:.0f} MB", "80 MB", used < 80)


def pause(bench: Bench) -> Iterator[Row]:
    delays = []
    for attempt in range(10):
        change, reason = (
            (bench.experiments.resume, "assigned") if attempt % 2 else (bench.experiments.pause, "paused")
        )
        change(NAME, by="benchmark", reason="")
        began = time.perf_counter()
        while bench.sidecar.json(f"{PATH}known-1")["reason"] != reason:
            time.sleep(0.002)
        delays.append(time.perf_counter() - began)
    yield Row(
        "a pause or resume reaches a known user, worst of 10", f"{max(delays):.2f} s", "1 s", max(delays) < 1
    )


def rates(bench: Bench) -> Iterator[Row]:
    yield from in_process(bench)
    yield from throughput(bench)
    yield from events_over_http(bench.url)
    yield from against_release(bench.url, NAME, PATH)


def speed(*, rates_only: bool) -> Iterator[Row]:
    with Bench() as bench:
        yield from rates(bench)
        if rates_only:
            return
        yield from latency(bench, rounds=5)
        yield from pause(bench)
        yield from memory(bench)
        hurried = bench.answers("redis_unavailable")
        yield Row("answers that did not wait for Redis", f"{hurried:,} of {bench.answers('assigned'):,}")
        with ApacheKafka() as broker:
            backlog = Backlog(fresh_topics(broker.address)).add(BACKLOG)
            with Drain(backlog, bench.url) as drain:
                drain.start()
                wait_for(drain.stored, "the consumer to begin")
                rows = latency(bench, rounds=2, when=", while a consumer drains a backlog")
                assert drain.stored() < backlog.records, "the backlog ran out before the measurement ended"
            yield from rows
            hurried = bench.answers("redis_unavailable") - hurried
            yield Row("answers that did not wait for Redis, meanwhile", f"{hurried:,}")


def storage(sizes: list[int]) -> Iterator[Row]:
    with valkey(port=free_port()) as server, redis.Redis.from_url(server.url) as client:
        settle = ClaimRunner(Keys()).settle
        settle(client, [Claim(0, 16, 0, None)])
        before, done = client.info("memory")["used_memory"], 0
        for size in sorted(sizes):
            for start in range(done, size, MAX_BATCH):
                claims = [
                    Claim(0x9E3779B9, 16, hash_user(f"user-{n}"), ASSIGNMENT.pack(n % 4, n % 3, n // 50_000))
                    for n in range(start, min(start + MAX_BATCH, size))
                ]
                settle(client, claims)
                assert all(claim.outcome == claim.proposal for claim in claims)
            done, used = size, client.info("memory")["used_memory"] - before
            yield Row(f"Redis memory for assignments, at {size:,} users", f"{used / size:.1f} bytes a user")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--storage", type=int, nargs="+", metavar="USERS", help="measure Redis's memory instead"
    )
    parser.add_argument("--rates", action="store_true", help="measure only the rates, in three minutes")
    arguments = parser.parse_args()
    if arguments.storage:
        print_table(storage(arguments.storage))
    else:
        print_table(speed(rates_only=arguments.rates))


if __name__ == "__main__":
    main()
