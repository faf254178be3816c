"""The links between the soak's nodes. The proxy has a process of its own, so that the soak never slows it."""

import json
import subprocess
import sys
import threading
from contextlib import contextmanager

from tests.support.ports import free_port
from tests.support.tools import REPOSITORY


class Network:
    """Safe to share between threads."""

    def __enter__(self):
        self._lock = threading.Lock()
        self._proxy = subprocess.Popen(
            [sys.executable, "-m", "tests.soak.proxy"],
            cwd=REPOSITORY,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            process_group=0,  # Ctrl-C must leave it running until the nodes have stopped.
        )
        return self

    def __exit__(self, *_):
        self._proxy.communicate()

    def route(self, name, port):
        """A new port that leads to this port of the node with that name."""
        public = free_port()
        self._order("route", name, port, public)
        return public

    @contextmanager
    def cut(self, name, others, *, reset=False):
        """Afterwards what has waited is delivered, unless `reset` ends those connections."""
        self._order("cut", name, others)
        try:
            yield
        finally:
            self._order("heal", name, others, reset)

    def names(self):
        """Of the nodes that have a connection now. None stands for one that the proxy cannot name."""
        return set(self._order("names"))

    def overlapping_batches(self):
        """How often a consumer has sent a shard a batch before the shard had answered the one before."""
        return self._order("overlapping_batches")

    def _order(self, *order):
        with self._lock:
            print(json.dumps(order), file=self._proxy.stdin, flush=True)
            return json.loads(self._proxy.stdout.readline())
