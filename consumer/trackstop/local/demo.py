"""The demo: one experiment on a local stack, with simulated visitors."""

import itertools
import json
import random
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlencode

from trackstop import clock
from trackstop.config.experiment_schema import parse_experiment
from trackstop.kafka.clients import make_producer
from trackstop.local.servers import LOOPBACK
from trackstop.local.stack import Ports, Stack, embedded_servers, services
from trackstop.model.experiment import Experiment
from trackstop.service.experiments import Experiments, ExperimentStatus
from trackstop_allocator.common.settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError, UnknownExperimentError

Rates = Mapping[str, Mapping[str, Mapping[str, float]]]
"""[event name][arm][segment], the chance that a visitor sends that conversion."""

_VISITORS_PER_SECOND = 150


class Shop:
    def __init__(
        self, experiment: Experiment, rates: Rates, kafka: KafkaSettings, allocator_port: int
    ) -> None:
        self._experiment = experiment
        self._rates = rates
        self._kafka = kafka
        self._allocator_port = allocator_port
        self._producer = make_producer(kafka)
        # One stream of chance a cell, so that runs are alike however the allocator splits the visitors.
        self._chance = {
            (name, arm, segment): random.Random(f"{name} {arm} {segment}")
            for name, arms in rates.items()
            for arm, segments in arms.items()
            for segment in segments
        }

    def serve(self, closed: threading.Event) -> None:
        """Takes visitors at a steady pace until `closed` is set."""
        arrivals = random.Random(0)
        shares = [segment.share or 1.0 for segment in self._experiment.segments]
        opened = time.monotonic()
        with closing(HTTPConnection(LOOPBACK, self._allocator_port, timeout=10)) as allocator:
            for number in itertools.count():
                if closed.wait(opened + number / _VISITORS_PER_SECOND - time.monotonic()):
                    break
                (segment,) = arrivals.choices(self._experiment.segment_names, shares)
                try:
                    self._visit(allocator, f"visitor-{number}", segment)
                except (OSError, HTTPException):  # The visitor sees the usual page, outside the experiment.
                    allocator.close()
        self._producer.flush(5)

    def _visit(self, allocator: HTTPConnection, user: str, segment: str) -> None:
        who = {"experiment": self._experiment.name, "user": user, "segment": segment}
        allocator.request("GET", f"/v1/assign?{urlencode(who)}")
        response = allocator.getresponse()
        answer = json.load(response)
        if response.status != 200 or not answer["in_experiment"]:
            return
        arm, now = answer["arm"], clock.now()
        exposure = {"type": "exposure", **who, "arm": arm, "epoch": answer["epoch"], "ts": now}
        self._producer.produce(self._kafka.exposures_topic, json.dumps(exposure).encode())
        for name, rates in self._rates.items():
            # Someone may add an arm to the running demo. It does as the control does.
            like = arm if arm in rates else self._experiment.arms[0]
            if self._chance[name, like, segment].random() < rates[like][segment]:
                conversion = {"type": "conversion", "metric": name, "user": user, "ts": now}
                self._producer.produce(self._kafka.conversions_topic, json.dumps(conversion).encode())
        self._producer.poll(0)


EXPERIMENT = parse_experiment(
    {
        "name": "checkout-copy",
        "description": "Four new versions of the checkout page",
        "arms": ["control", "short", "long", "reworded", "no-review"],
        "margin": 0.05,
        "power": 0.8,
        "find": "best",
        "min_users": 600,
        "lateness": "2s",
        "cycle": "6s",  # A real shop would wait for a week.
        "metric": {"name": "purchase", "window": "1s"},
        "guardrails": {"errors": {"name": "checkout_error", "goal": "decrease", "tolerance": 0.03}},
        "segments": {"mobile": {"share": 0.6}, "desktop": {"share": 0.4}},
    }
)
RATES: Rates = {
    "purchase": {
        "control": {"mobile": 0.16, "desktop": 0.26},
        "short": {"mobile": 0.28, "desktop": 0.33},
        "long": {"mobile": 0.10, "desktop": 0.22},
        "reworded": {"mobile": 0.16, "desktop": 0.26},
        "no-review": {"mobile": 0.36, "desktop": 0.46},
    },
    "checkout_error": {
        arm: {"mobile": rate, "desktop": rate}
        for arm, rate in {
            "control": 0.04,
            "short": 0.02,
            "long": 0.04,
            "reworded": 0.04,
            "no-review": 0.12,
        }.items()
    },
}
STORY = (
    'Simulated visitors see one of five checkout pages. "short" truly wins by 10 points, "long" loses by 5, '
    'and "reworded" ties with the control. "no-review" sells the most, but it triples the errors, so it must '
    "not ship."
)


@dataclass(frozen=True)
class Demo:
    stack: Stack
    _experiments: Experiments
    _visitors: Future[None]

    def latest(self) -> ExperimentStatus:
        """The planner's latest view. Raises if any part of the demo has ended."""
        if ended := self.stack.ended():
            raise UnavailableError(ended[0])
        if self._visitors.done():
            self._visitors.result()
        for status in self._experiments.overview():
            if status.report.experiment == EXPERIMENT.name:
                return status
        raise UnknownExperimentError(EXPERIMENT.name)


@contextmanager
def running_demo(ports: Ports) -> Iterator[Demo]:
    """Raises UnavailableError, with the services' last words, if a part fails."""
    with tempfile.TemporaryFile("a+b") as log, embedded_servers(ports, {}) as servers:
        experiments = Experiments(servers.redis.url)
        experiments.apply(EXPERIMENT, by="demo")
        try:
            with services(servers, ports, inherit=False, log=log) as stack, ThreadPoolExecutor(1) as pool:
                assert stack.allocator
                closed = threading.Event()
                try:
                    shop = Shop(EXPERIMENT, RATES, stack.settings, stack.allocator.port)
                    yield Demo(stack, experiments, pool.submit(shop.serve, closed))
                finally:
                    closed.set()
        except UnavailableError as error:
            log.seek(0)
            last_words = log.read().decode(errors="replace").splitlines()[-10:]
            raise UnavailableError("\n".join([str(error), *last_words])) from None
