import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager


def wait_for(condition, what="a condition", *, timeout=60, interval=0.05, ignoring=()):
    """Polls until `condition()` is true, and returns its value. Exceptions in `ignoring` mean "not yet"."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            if last := condition():
                return last
        except ignoring as error:
            last = error
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s for {what}; last saw {last!r}")
        time.sleep(interval)


def wait_until_equal(read, expected, *, timeout=60, interval=0.1, ignoring=()):
    """Polls until `read()` equals `expected`. On failure pytest shows the difference."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        try:
            if read() == expected:
                return
        except ignoring:
            pass
        time.sleep(interval)
    assert read() == expected


@contextmanager
def repeating(action, *, interval):
    """Calls `action` on another thread until the block ends, and then raises what it raised."""
    ending = threading.Event()

    def repeat():
        while not ending.wait(interval):
            action()

    with ThreadPoolExecutor(1) as background:
        running = background.submit(repeat)
        try:
            yield
        finally:
            ending.set()
        running.result()
