"""Three brokers, a Redis Cluster with replicas, three consumers and two sidecars, joined by the proxy."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from tests.soak.network import Network
from tests.soak.nodes import PATIENCE, Consumer, Node, RedisNode, Server, Sidecar
from tests.soak.sources import SOAK, redis_host
from tests.support.apache_kafka import KafkaCluster
from tests.support.commands import Trackstop
from tests.support.redis_servers import replicated_cluster
from tests.support.waiting import wait_for
from trackstop_allocator.common.settings import KafkaSettings

_REDIS_OPTIONS = (
    *("--appendonly", "yes"),
    *("--cluster-node-timeout", 3_000),  # So that a fault of a few seconds ends in a failover.
    *("--cluster-replica-validity-factor", 0),  # A replica takes over however far behind it is.
    *("--cluster-require-full-coverage", "no"),
    *("--cluster-allow-replica-migration", "no"),
)
_CONSUMER_OPTIONS = (
    *("--kafka-option", "session.timeout.ms=6000"),  # So that a fault of a few seconds ends in a rebalance.
    *("--kafka-option", "fetch.wait.max.ms=500"),
    *("--shards", 4),  # Each primary has at least one.
)


class Installation(ExitStack):
    backends = ()
    """Producers that write straight to Kafka. They run in the soak's own process."""

    def __enter__(self):
        with ExitStack() as stack:
            self._start_servers(stack)
            self._start_programs(stack)
            self.push(stack.pop_all())
        return self

    @property
    def nodes(self):
        return [*self.brokers, *self.redis_nodes, *self.consumers, *self.sidecars]

    def wait_until_ready(self):
        for program in (*self.consumers, *self.sidecars):
            wait_for(
                lambda program=program: not program.process.running or program.answers("/readyz"),
                f"{program.name} to be ready",
                timeout=PATIENCE,
                interval=0.3,
            )

    def _start_servers(self, stack):
        network = self.network = stack.enter_context(Network())
        kafka = stack.enter_context(KafkaCluster(lambda node, port: network.route(f"broker-{node}", port)))
        self.brokers = [Server(f"broker-{number}", broker) for number, broker in kafka.nodes.items()]
        self.kafka = KafkaSettings(brokers=kafka.address, options={"client.id": SOAK})
        redis = stack.enter_context(
            replicated_cluster(
                lambda index: (*_REDIS_OPTIONS, "--bind-source-addr", redis_host(index)),
                route=lambda index, port: network.route(f"redis-{index}", port),
            )
        )
        self.redis_nodes = [RedisNode(f"redis-{index}", node) for index, node in enumerate(redis.nodes)]
        self.redis_url = f"{redis.url}?client_name={SOAK}"

    def _start_programs(self, stack):
        shared = {
            "env": Trackstop(kafka=KafkaSettings(brokers=self.kafka.brokers)).env,
            "redis_urls": [node.server.url for node in self.redis_nodes],
            "directory": Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="trackstop-soak-"))),
        }
        arguments = ["consumer", *_CONSUMER_OPTIONS]
        self.consumers = [Consumer(f"consumer-{number}", arguments, **shared) for number in range(3)]
        self.sidecars = [Sidecar(f"sidecar-{number}", **shared) for number in range(2)]
        programs = (*self.consumers, *self.sidecars)
        for program in programs:
            stack.callback(lambda program=program: program.process and program.process.kill())
        with ThreadPoolExecutor(len(programs)) as pool:
            list(pool.map(Node.start, programs))
        self.wait_until_ready()
        assert self.network.names() == {node.name for node in self.nodes}, "a cut would miss a connection"
