"""Times a real consumer process on a backlog, and checks its counts."""

import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import psutil
import redis

from benchmarks.ingest_load.workload import Backlog, experiment
from tests.support.commands import COMMAND, Process, Trackstop
from trackstop.service.experiments import Experiments
from trackstop.store.keys import StoreKeys
from trackstop.store.writer import Progress

_SEGMENT_MAPPING = '[topics."{0}"]\npreset = "segment"\n[topics."{1}"]\npreset = "segment"\n'


class Drain(ExitStack):
    """Applies the backlog's experiments. `start` returns as the consumer gets its partitions."""

    def __init__(self, backlog: Backlog, redis_url: str) -> None:
        super().__init__()
        self.backlog = backlog
        self.redis = self.enter_context(redis.Redis.from_url(redis_url))
        self.experiments = Experiments(redis_url)
        self.callback(self.experiments.close)
        self._commands = Trackstop(redis_url=redis_url, kafka=backlog.kafka)
        for name in backlog.names:
            self.experiments.apply(experiment(name), by="benchmark")

    def start(self) -> None:
        kafka, flags = self.backlog.kafka, ["--port", "0", "--group", f"bench-{time.time_ns()}"]
        if self.backlog.style != "native":
            mapping = Path(self.enter_context(tempfile.TemporaryDirectory())) / "mapping.toml"
            mapping.write_text(_SEGMENT_MAPPING.format(kafka.exposures_topic, kafka.conversions_topic))
            flags += ["--mapping", str(mapping)]
        self.consumer = self.enter_context(Process([*COMMAND, "consumer", *flags], env=self._commands.env))
        self.consumer.wait_for_log("partitions assigned")

    def stored(self) -> int:
        """How many records Redis holds the offsets of."""
        progress = self.redis.hvals(StoreKeys().in_shard(0, b"partitions"))
        return sum(Progress.unpack(text).offset for text in progress)

    def finish(self) -> float:
        """Records a second, from now until the last is stored."""
        began, before = time.perf_counter(), self.stored()
        while self.stored() < self.backlog.records:
            assert self.consumer.running, self.consumer.log
            time.sleep(0.02)
        return (self.backlog.records - before) / (time.perf_counter() - began)

    def check(self) -> None:
        users, converted = Counter(), Counter()
        for name in self.backlog.names:
            for cell in self.experiments.report(name).cells:
                users[name, cell.arm, cell.segment] = cell.users
                converted[name, cell.arm, cell.segment] = cell.total
        assert (users, converted) == (self.backlog.users, self.backlog.converted), "the counts are wrong"

    def consumer_megabytes(self) -> float:
        return psutil.Process(self.consumer.process.pid).memory_info().rss / 1e6

    def cpu_seconds(self) -> tuple[float, float]:
        """Used so far by the consumer and by Redis."""
        own, server = psutil.Process(self.consumer.process.pid).cpu_times(), self.redis.info("cpu")
        return own.user + own.system, server["used_cpu_user"] + server["used_cpu_sys"]
