"""A second producer, straight to Kafka: crowds, one busy id, and exposures that it holds back."""

import time
from contextlib import contextmanager
from itertools import count
from random import Random

from tests.soak.nodes import PATIENCE
from tests.soak.visitors import Run, conversions_of, events_after
from tests.support import traffic
from tests.support.topics import produce
from tests.support.traffic import SECOND
from tests.support.waiting import wait_for
from trackstop.kafka.topics import EVENT_PARTITIONS

_CROWD = 10_000
"""Users. Their conversions fill two of a consumer's batches."""
_COOKIES = 1_000
_DELAYED_USERS = 200


class Backend:
    """One thread repeats `send_crowd`, and the faults use the rest one at a time."""

    name = "backend"

    def __init__(self, kafka, seed):
        self.runs = [Run.named(name, arms_differ=False) for name in ("crowds", "busy", "delayed")]
        self.crowds, self.busy, self.delayed = self.runs
        self._kafka = kafka
        self._random = Random(seed)
        self._numbers = count()
        self._crowd_users = 0

    def send_crowd(self, counted):
        """Into one partition of each topic, so that one consumer has a backlog, if the last is `counted`."""
        if counted < self._crowd_users:
            return
        self._crowd_users += _CROWD
        for events in self._visits(self.crowds, self._random, _CROWD):
            self._send(self.crowds, events, self._random.randrange(EVENT_PARTITIONS))

    @contextmanager
    def busy_id(self, random):
        """The same account signs in with ever more cookies, and orders with each."""
        run, user, first, conversions = self.busy, "monitor", [], []
        for cookie in (f"cookie-{next(self._numbers)}" for _ in range(_COOKIES)):
            exposure = self._exposure(run, random, cookie)
            first += [
                exposure,
                {"type": "identify", "user": user, "anonymous_id": cookie, "ts": traffic.now()},
            ]
            conversions += conversions_of(run, random, random.choice([user, cookie]), exposure)
        for events in (first, conversions):
            self._send(run, random.sample(events, len(events)))
        yield

    @contextmanager
    def delay(self, random):
        """Some users' conversions come on time, and their exposures over `lateness` later."""
        run = self.delayed
        held, conversions = self._visits(run, random, _DELAYED_USERS)
        for events in (*self._visits(run, random, _DELAYED_USERS), conversions):
            self._send(run, events)
        yield
        time.sleep(run.experiment.lateness / SECOND)
        self._send(run, held)

    def _visits(self, run, random, users):
        """The exposures with the links, and the conversions."""
        first, conversions = [], []
        for user in (f"customer-{next(self._numbers)}" for _ in range(users)):
            exposure = self._exposure(run, random, f"anonymous-{user}" if random.random() < 0.2 else user)
            links, own = events_after(run, random, user, exposure)
            first += [exposure, *links]
            conversions += own
        return first, conversions

    def _exposure(self, run, random, user):
        experiment = run.experiment
        fields = {"segment": random.choice(experiment.segment_names), "epoch": 0}
        fields["covariates"] = {"spend": random.randint(0, 40) / 4}
        return traffic.exposure(experiment, user, random.choice(experiment.arms), traffic.now(), **fields)

    def _send(self, run, events, partition=-1):
        def is_stored():
            produce(self._kafka, events, partition=partition)
            return True

        wait_for(is_stored, "Kafka", timeout=PATIENCE, ignoring=AssertionError)
        run.events += events
