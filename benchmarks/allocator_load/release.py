"""Today's allocator against release 0.1's. They take turns, on one Redis."""

import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack

from benchmarks.allocator_load.generators import flood
from benchmarks.pairs import ratio_by_round
from benchmarks.table import Row
from tests.support.commands import Service, Trackstop
from tests.support.released import ReleasedTrackstop

_KNOWN_USERS = 5_000


def against_release(redis_url: str, name: str, path: str) -> Iterator[Row]:
    """`path` asks for an arm in the experiment `name`, and ends in the start of a user's id."""
    environments = [Trackstop(redis_url=redis_url).env, ReleasedTrackstop(redis_url=redis_url).env]
    yield _in_process(environments, redis_url, name)
    yield from _over_http(environments, path)


def _in_process(environments: list[dict[str, str]], redis_url: str, name: str) -> Row:
    command = [sys.executable, "-m", "benchmarks.allocator_load.in_process", redis_url, name]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        workers = [stack.enter_context(subprocess.Popen(command, env=env, **pipes)) for env in environments]
        core = {min(os.sched_getaffinity(0))}  # One core can be much slower than another for minutes.
        for worker in workers:
            os.sched_setaffinity(worker.pid, core)
        rounds = [[_microseconds(worker) for worker in workers] for _ in range(301)]
    today, released = zip(*rounds, strict=True)
    ratio = ratio_by_round(released, today)
    result = f"{ratio}; {statistics.median(today):.2f} µs"
    return Row("against release 0.1: a known user in process", result, "1 ×", ratio.median >= 1)


def _microseconds(worker: subprocess.Popen[str]) -> float:
    print(file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def _over_http(environments: list[dict[str, str]], path: str) -> Iterator[Row]:
    with ExitStack() as stack:
        sidecars = [stack.enter_context(Service("allocator", env=env)) for env in environments]
        ports = [sidecar.wait_until_ready().port for sidecar in sidecars]
        for port in ports:
            flood(port, f"{path}known-", users=_KNOWN_USERS, seconds=2)
        for kind, users in (("known", _KNOWN_USERS), ("new", 10**9)):
            rounds = []
            for turn in range(9):
                starts = [f"{path}known-" if kind == "known" else f"{path}{port}-{turn}-" for port in ports]
                both = zip(ports, starts, strict=True)
                rounds.append([flood(port, start, users=users, seconds=1)[1] for port, start in both])
            today, released = zip(*rounds, strict=True)
            ratio = ratio_by_round(today, released)
            result = f"{ratio}; {statistics.median(today):,.0f}/s"
            yield Row(f"against release 0.1: HTTP, {kind} users", result, "1 ×", ratio.median >= 1)
