"""A simulated shop. Like a real one, it asks the allocator for each arm and sends events to Kafka."""

import itertools
import json
import random
import threading
import time
from collections.abc import Mapping
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlencode

from trackstop import clock
from trackstop.kafka.clients import make_producer
from trackstop.local.servers import LOOPBACK
from trackstop.model.experiment import Experiment
from trackstop_allocator.common.kafka_settings import KafkaSettings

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
