"""Draws faults from a seed, and injects them so that they overlap."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from random import Random
from typing import NamedTuple

from tests.soak.faults import KINDS, NotInjectedError

_MOST_AT_ONCE = {"consumers": 2, "sidecars": 1, "brokers": 1, "redis_nodes": 2, "backends": 1}


class Fault(NamedTuple):
    kind: str
    seconds: float
    pause: float
    """Until the next one is drawn."""
    seed: int
    """Picks the node, and whatever else the kind leaves open."""


def draw_faults(seed, kinds):
    """Without end. Every kind comes once before any comes again."""
    random = Random(seed)
    while True:
        for kind in random.sample(kinds, len(kinds)):
            yield Fault(kind, random.uniform(1, 10), random.uniform(0.5, 4.5), random.getrandbits(32))


class Injector:
    def __init__(self, installation, say):
        self.injected = Counter()
        """By kind."""
        self._installation = installation
        self._say = say
        self._under_way = {}
        """The future of each fault, by its node."""

    def run(self, faults, *, until):
        """Returns once `until()` is true and every fault is undone.

        A fault waits while its nodes have as many as they may. Meanwhile later ones of its kind are dropped.
        """
        waiting = {}
        with ThreadPoolExecutor(sum(_MOST_AT_ONCE.values())) as pool:
            while not until():
                drawn = next(faults)
                waiting.setdefault(drawn.kind, drawn)
                self._forget_finished()
                for fault in list(waiting.values()):
                    if nodes := self._free_nodes(KINDS[fault.kind].group):
                        random = Random(waiting.pop(fault.kind).seed)
                        node = random.choice(nodes)
                        self._under_way[node] = pool.submit(self._inject, fault, node, random)
                time.sleep(drawn.pause)
        self._forget_finished()

    def _forget_finished(self):
        for node, future in list(self._under_way.items()):
            if future.done():
                del self._under_way[node]
                future.result()

    def _free_nodes(self, group):
        whole = group if group in _MOST_AT_ONCE else "redis_nodes"
        nodes = getattr(self._installation, whole)
        free = [node for node in nodes if node not in self._under_way]
        if len(nodes) - len(free) >= _MOST_AT_ONCE[whole]:
            return []
        return [node for node in free if group == whole or node.is_primary() == (group == "primaries")]

    def _inject(self, fault, node, random):
        if node not in self._installation.backends:
            assert node.process.running, f"{node.name} exited by itself:\n{node.process.log[-3000:]}"
        try:
            with KINDS[fault.kind].inject(self._installation, node, random):
                self.injected[fault.kind] += 1
                self._say(f"{self.injected.total()}: {fault.kind} ({node.name}) for {fault.seconds:.1f} s")
                time.sleep(fault.seconds)
        except NotInjectedError:
            return
        self._say(f"   {node.name} is back")
