"""Runs one function many times, on all cores. The results depend on the seed, and not on the workers.

A worker is a fresh interpreter that imports only what the function needs. `multiprocessing` would either copy
the locks of the caller's threads, or run the caller's script again unless it has a `__main__` guard.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from trackstop_allocator.errors import InvalidInputError

Result = TypeVar("Result")
Progress = Callable[[int], object]

_RUNS_WORTH_A_WORKER = 20
_THREAD_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_WORKER = f"""
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
sys.path[:] = sys.argv[1:]
from {__name__} import serve
serve()
"""


def in_parallel(
    function: Callable[[np.random.Generator], Result],
    *,
    runs: int,
    seed: int,
    first: int = 0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[Result]:
    """Call `function` once a run, with that run's own generator. Workers must be able to import it.

    `progress` is told of each further number of finished runs. Runs are numbered from `first`.
    """
    if runs < 1:
        raise InvalidInputError(f"runs must be at least 1, not {runs}")
    if seed < 0:
        raise InvalidInputError(f"the seed cannot be negative, as {seed} is")
    workers = min(workers or min(cores(), runs // _RUNS_WORTH_A_WORKER), runs)
    tell = progress or (lambda _: None)
    if workers <= 1:
        results = []
        for run in range(first, first + runs):
            results += _run(function, seed, range(run, run + 1))
            tell(1)
        return results

    size = max(1, min(10, runs // (10 * workers)))
    chunks = [range(first, first + runs)[start : start + size] for start in range(0, runs, size)]
    idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()

    def run_elsewhere(chunk: range) -> list[Result]:
        worker = idle.get()
        try:
            return _ask(worker, (function, seed, chunk))
        finally:
            idle.put(worker)

    with ExitStack() as stack:
        threads = ThreadPoolExecutor(workers)
        stack.callback(threads.shutdown, cancel_futures=True)  # Last, when no worker keeps a thread waiting.
        for _ in range(workers):
            idle.put(stack.enter_context(_worker()))
        futures = [threads.submit(run_elsewhere, chunk) for chunk in chunks]
        for future in as_completed(futures):
            tell(len(future.result()))
        return [result for future in futures for result in future.result()]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def serve() -> None:
    """A worker's life. It ends when its input closes, so it does not outlive a parent that was killed."""
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        os._exit(0)

    threading.Thread(target=read, daemon=True).start()
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while True:
        answer: object
        try:
            answer = _run(*pickle.loads(requests.get()))
        except Exception as error:
            answer = error
        pickle.dump(answer, answers)
        answers.flush()


def _run(function: Callable[[np.random.Generator], Result], seed: int, runs: range) -> list[Result]:
    return [function(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(run,)))) for run in runs]


@contextmanager
def _worker() -> Iterator[subprocess.Popen[bytes]]:
    environment = dict.fromkeys(_THREAD_SETTINGS, "1") | dict(os.environ)  # The matrices are small.
    command = [sys.executable, "-c", _WORKER, *map(str, sys.path)]
    worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
    with suppress(BrokenPipeError), worker:
        try:
            yield worker
        finally:
            worker.kill()


def _ask(worker: subprocess.Popen[bytes], request: object) -> list[Any]:
    assert worker.stdin
    assert worker.stdout
    try:
        # Pickled twice, so that a function which the worker cannot import comes back as an error.
        pickle.dump(pickle.dumps(request), worker.stdin)
        worker.stdin.flush()
        answer: list[Any] | Exception = pickle.load(worker.stdout)
    except (EOFError, OSError) as error:
        raise RuntimeError(f"a simulation's worker ended with status {worker.wait()}") from error
    if isinstance(answer, Exception):
        raise answer
    return answer
