"""`trackstop` commands as forks of a process that has imported everything.

A new interpreter spends about a second on imports. A fork spends none, and is as much a process of its own:
it has its own streams, environment and exit status, and can be frozen or killed.
"""

import json
import os
import selectors
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

_SERVER = [sys.executable, "-P", Path(__file__).with_name("fork_server.py")]
_NUMBER_BYTES = 11


class ForkServers(ExitStack):
    """One for each environment, because the interpreter and libraries read variables as they start."""

    def __init__(self):
        super().__init__()
        self._sockets = {}
        self._lock = threading.Lock()

    def run(self, arguments, *, env, timeout, cwd=None, stdin=subprocess.DEVNULL):
        """As `subprocess.run` with both streams captured as text."""
        with ExitStack() as stack:
            reading = stack.enter_context(ThreadPoolExecutor(2))
            with ExitStack() as handed_over:
                outputs, streams = [], [None if stdin == subprocess.DEVNULL else stdin]
                for ours, theirs in (os.pipe(), os.pipe()):
                    outputs.append(reading.submit(_read_all, ours))
                    streams.append(handed_over.enter_context(os.fdopen(theirs, "wb")))
                fork = stack.enter_context(closing(self.start(arguments, env=env, cwd=cwd, streams=streams)))
            status = fork.wait(timeout)
        return subprocess.CompletedProcess(arguments, status, *(output.result() for output in outputs))

    def start(self, arguments, *, env, cwd, streams):
        """`streams` are the three standard ones, as open files. None stands for the null device."""
        sys.audit("tests.fork")
        common = {
            name: value for name, value in env.items() if not name.startswith(("TRACKSTOP_", "PYTEST_"))
        }
        ours, theirs = socket.socketpair()
        with self._lock, theirs, Path(os.devnull).open("rb") as nothing:
            key = frozenset(common.items())
            if key not in self._sockets:
                self._sockets[key] = self.enter_context(_server(common))
            socket.send_fds(
                self._sockets[key], [b"."], [(each or nothing).fileno() for each in (*streams, theirs)]
            )
        request = {"arguments": arguments, "env": env, "cwd": str(cwd or Path.cwd())}
        ours.sendall(json.dumps(request).encode() + b"\n")
        return Fork(arguments, ours)


def _read_all(descriptor):
    with os.fdopen(descriptor) as stream:
        return stream.read()


@contextmanager
def _server(env):
    ours, theirs = socket.socketpair()
    with theirs:
        server = subprocess.Popen(_SERVER, stdin=theirs, stdout=subprocess.DEVNULL, env=env)
    with ours:
        yield ours
    with suppress(subprocess.TimeoutExpired):
        server.wait(5)  # It waits for its forks, so that `time` counts their work.


class ForkedChild:
    """A `trackstop.local.servers.Child` whose process is a fork."""

    def __init__(self, fork, grace):
        self.process = fork
        self._grace = grace

    def stop(self):
        with closing(self.process), suppress(subprocess.TimeoutExpired):
            self.process.terminate()
            self.process.wait(self._grace)
        return self.process.returncode


class Fork:
    """The part of `subprocess.Popen` that tests use. `close` kills whatever is left of it."""

    def __init__(self, arguments, watcher):
        self.args = arguments
        self.returncode = None
        self._watcher = watcher
        self._lock = threading.Lock()
        self.pid = self._read_number()

    def poll(self):
        with self._lock:
            if self.returncode is None and self._has_news(0):
                self.returncode = self._read_number()
        return self.returncode

    def wait(self, timeout=None):
        if self.poll() is None:
            self._has_news(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def close(self):
        self.kill()
        self.wait()
        self._watcher.close()

    def _has_news(self, timeout):
        with selectors.DefaultSelector() as selector:
            selector.register(self._watcher, selectors.EVENT_READ)
            return bool(selector.select(timeout))

    def _read_number(self):
        number = self._watcher.recv(_NUMBER_BYTES, socket.MSG_WAITALL)
        assert number, "the fork server has ended"
        return int(number)
