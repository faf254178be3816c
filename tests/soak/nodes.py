"""The soak's processes, each of which keeps its name and its port over restarts."""

import json
import math
import time
from contextlib import contextmanager, suppress
from http.client import HTTPException
from itertools import cycle

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support.clocks import SkewedClock
from tests.support.commands import COMMAND, Process, http
from tests.support.ports import free_port
from tests.support.waiting import wait_for

NO_ANSWER = (OSError, HTTPException)
PATIENCE = 600
"""Seconds for anything that must happen in the end."""

_SERVER_OUT_OF_REACH = 2


class Node:
    """A subclass gives `process`, and `_launch`, which returns once the node answers."""

    def __init__(self, name):
        self.name = name
        self._earlier_logs = []

    @property
    def log(self):
        return "".join([*self._earlier_logs, self.process.log if self.process else ""])

    def start(self):
        self._keep_log()
        self._launch()

    def _keep_log(self):
        if self.process:
            self._earlier_logs.append(self.process.log)


class Server(Node):
    """An `ApacheKafka` or a `RedisServer`."""

    def __init__(self, name, server):
        super().__init__(name)
        self.server = server

    @property
    def process(self):
        return self.server.process

    def _launch(self):
        self.server.start()


class RedisNode(Server):
    def __init__(self, name, server):
        super().__init__(name, server)
        self.client = redis.Redis(
            "127.0.0.1", server.port, protocol=2, socket_timeout=2, retry=Retry(NoBackoff(), 1)
        )
        """It passes the proxy by, and gives up on a frozen server."""

    def is_primary(self):
        with suppress(redis.RedisError):
            return self.client.role()[0] == b"master"
        return False


class Program(Node):
    """A consumer or a sidecar. Each start names the next of the Redis nodes."""

    def __init__(self, name, arguments, *, env, redis_urls, directory):
        super().__init__(name)
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.clock = SkewedClock(directory / f"{name}.clock")
        self.process = None
        self._command = [*COMMAND, *arguments, "--port", port, "--kafka-option", f"client.id={name}"]
        self._env = env | self.clock.env
        self._redis_urls = cycle(f"{url}?client_name={name}" for url in redis_urls)
        self._down_until = math.inf

    def ask(self, path, **request):
        """The JSON of a successful answer, or else None."""
        with suppress(*NO_ANSWER):
            status, text = http(self.url + path, **request)
            return json.loads(text) if status < 300 else None
        return None

    def answers(self, path):
        with suppress(*NO_ANSWER):
            return http(self.url + path)[0] == 200
        return False

    @contextmanager
    def down(self):
        """Meanwhile it owes nobody an answer."""
        self._down_until = math.inf
        yield
        self._down_until = time.monotonic()

    def was_up_since(self, moment):
        return self._down_until < moment

    def _launch(self):
        """Starts it again while it exits for a server that is out of reach, as a supervisor would."""

        def is_up():
            if not self.process.running:
                assert self.process.stop() == _SERVER_OUT_OF_REACH, f"{self.name}:\n{self.process.log}"
                self._keep_log()
                self._spawn()
            return self.answers(self._probe)

        with self.down():
            self._spawn()
            wait_for(is_up, f"{self.name} to start", timeout=PATIENCE, interval=0.2)

    def _spawn(self):
        self.process = Process([*self._command, "--redis-url", next(self._redis_urls)], env=self._env)


class Consumer(Program):
    _probe = "/healthz"


class Sidecar(Program):
    _probe = "/readyz"

    def __init__(self, name, *, directory, **options):
        self._saved_plans = directory / f"{name}.plans"
        arguments = ["allocator", "--accept-events", "--saved-plans", self._saved_plans]
        super().__init__(name, arguments, directory=directory, **options)

    def plans(self):
        """Those that it routes by."""
        with suppress(FileNotFoundError):
            return json.loads(self._saved_plans.read_bytes())["plans"]
        return []
