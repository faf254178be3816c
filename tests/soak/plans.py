"""Every plan that a Redis node held or a sidecar routed by."""

import json
import threading
from collections import defaultdict
from contextlib import suppress
from datetime import UTC, datetime

import redis

from trackstop_allocator.common.keys import Keys


class Plans:
    """Safe to share between threads."""

    def __init__(self):
        self._seen = defaultdict(dict)
        """Where each plan was first seen, by experiment and epoch."""
        self._stamps = {}
        self._lock = threading.Lock()

    @property
    def epochs(self):
        return len(self._seen)

    @property
    def problems(self):
        with self._lock:
            return [
                f"epoch {epoch} of {name} had {len(plans)} plans, seen on {' and '.join(plans.values())}"
                for (name, epoch), plans in self._seen.items()
                if len(plans) > 1
            ]

    def watch_redis(self, node):
        """Only a node that takes itself for the primary of the plans answers."""
        with suppress(redis.RedisError):
            stamp = node.client.get(Keys().plans_stamp)
            if stamp != self._stamps.get(node):
                self.note(map(json.loads, node.client.hvals(Keys().plans)), node.name)
                self._stamps[node] = stamp

    def watch_sidecar(self, sidecar):
        self.note(sidecar.plans(), sidecar.name)

    def note(self, plans, source):
        where = f"{source} at {datetime.now(UTC):%T.%f}"
        with self._lock:
            for plan in plans:
                self._seen[plan["experiment"], plan["epoch"]].setdefault(json.dumps(plan), where)
