"""Redis as it is run in production: restartable, clustered, behind Sentinel, with TLS or ACL users."""

import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support.certificates import make_certificate
from tests.support.commands import Process
from tests.support.ports import free_port
from tests.support.tools import find_tool, in_ci, require_tool
from tests.support.waiting import wait_for
from trackstop.local.servers import valkey_binary

PASSWORD = "s3cr3t/p@ss:w#rd"
"""It needs escaping in a URL. Any text that holds "s3cr3t" has leaked it."""

HAS_SYSTEM_REDIS = in_ci() or find_tool("redis-server") is not None
"""Without it, the embedded Valkey stands in. CI allows no stand-in."""

_SLOTS = 16_384


class RedisServer:
    """A server that keeps over a restart only what `client.save()` wrote.

    It is the system's Redis where there is one, and else the embedded Valkey. `valkey` insists on either.
    """

    def __init__(self, *options, valkey=None, config=None):
        if valkey is None:
            valkey = not HAS_SYSTEM_REDIS
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = redis.Redis("127.0.0.1", self.port, protocol=2, retry=Retry(NoBackoff(), 1))
        binary = valkey_binary() if valkey else require_tool("redis-server")
        self._directory = tempfile.TemporaryDirectory(prefix="trackstop-redis-")
        self.directory = Path(self._directory.name)
        (self.directory / "server.conf").write_text(config or "")
        common = ["--bind", "127.0.0.1", "--port", self.port, "--dir", self.directory]
        self._command = [binary, self.directory / "server.conf", *common, *options]
        self._ready = "Sentinel ID is" if "--sentinel" in options else "eady to accept connections"
        if "--sentinel" not in options:
            self._command += ["--save", "", "--repl-diskless-sync-delay", "0"]

    def start(self):
        self.process = Process(self._command)
        self.process.wait_for_log(self._ready)
        return self

    def kill(self):
        self.process.kill()
        self.client.close()

    def follow(self, master):
        self.client.replicaof("127.0.0.1", master.port)
        wait_for(lambda: self.client.info("replication")["master_link_status"] == "up", "replication")

    def fall_behind(self, master):
        """Cuts replication. The replica cannot log in again, so its data stays as it is."""
        self.client.config_set("masteruser", "nobody", "masterauth", "nothing")
        master.client.client_kill_filter(_type="replica")

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        self._directory.cleanup()


@dataclass(frozen=True)
class Deployment:
    url: str
    nodes: list[RedisServer]
    sentinel: RedisServer | None = None


@contextmanager
def cluster(*, valkey=None):
    """Three masters."""
    with ExitStack() as stack:
        bus_ports = [free_port() for _ in range(3)]
        options = ["--cluster-enabled", "yes", "--cluster-port"]
        nodes = [stack.enter_context(RedisServer(*options, port, valkey=valkey)) for port in bus_ports]
        for index, node in enumerate(nodes):
            _give_a_third_of_the_slots(node, index)
        for index, node in enumerate(nodes):
            node.client.execute_command(
                "CLUSTER", "MEET", "127.0.0.1", nodes[index - 1].port, bus_ports[index - 1]
            )
        wait_for(lambda: all(serves_every_slot(node) for node in nodes), "the Cluster")
        yield Deployment(nodes[0].url, nodes)


def serves_every_slot(node):
    return b"cluster_state:ok" in node.client.execute_command("CLUSTER", "INFO")


@contextmanager
def cluster_replica(master, nodes):
    """A replica of that master, once every node knows of it."""
    bus_port = free_port()
    with RedisServer("--cluster-enabled", "yes", "--cluster-port", bus_port) as replica:
        for node in nodes:
            node.client.execute_command("CLUSTER", "MEET", "127.0.0.1", replica.port, bus_port)
        _replicate(replica, master)
        wait_for(lambda: serves_every_slot(replica), "the replica to know every master")
        yield replica


@contextmanager
def replicated_cluster(options=lambda index: (), *, route=lambda index, port: port):
    """Three masters, then a replica of each.

    `options` takes a node's index. `route` maps that, and a port that it listens on, to the one that others
    are told.
    """
    with ExitStack() as stack:
        nodes, addresses = [], []
        for index in range(6):
            bus_port = free_port()
            node = RedisServer("--cluster-enabled", "yes", "--cluster-port", bus_port, *options(index))
            port, bus_port = route(index, node.port), route(index, bus_port)
            (node.directory / "server.conf").write_text(
                "cluster-announce-ip 127.0.0.1\n"
                f"cluster-announce-port {port}\ncluster-announce-bus-port {bus_port}\n"
            )
            node.url = f"redis://127.0.0.1:{port}"
            nodes.append(stack.enter_context(node))
            addresses.append(("127.0.0.1", port, bus_port))
        for index, node in enumerate(nodes[:3]):
            _give_a_third_of_the_slots(node, index)

        def all_have_met():
            strangers = [
                (node, address)
                for node in nodes
                for address in addresses
                if b":%d@" % address[1] not in node.client.execute_command("CLUSTER", "NODES")
            ]
            for node, address in strangers:
                node.client.execute_command("CLUSTER", "MEET", *address)
            return not strangers and all(map(serves_every_slot, nodes))

        wait_for(all_have_met, "the Cluster", interval=0.5)
        for master, replica in zip(nodes[:3], nodes[3:], strict=True):
            _replicate(replica, master)
        yield Deployment(nodes[0].url, nodes)


def _give_a_third_of_the_slots(node, index):
    run = node.client.execute_command
    run("CLUSTER", "ADDSLOTSRANGE", index * _SLOTS // 3, (index + 1) * _SLOTS // 3 - 1)
    run("CLUSTER", "SET-CONFIG-EPOCH", index + 1)


def _replicate(replica, master):
    follow = ("CLUSTER", "REPLICATE", node_id(master))
    wait_for(lambda: replica.client.execute_command(*follow), "the handshake", ignoring=redis.ResponseError)
    wait_for(lambda: replica.client.info("replication")["master_link_status"] == "up", "replication")


def node_id(node):
    return node.client.execute_command("CLUSTER", "MYID")


@contextmanager
def sentinel(*, valkey=None):
    """A master and its replica, in that order, and a Sentinel that fails over 3 s after a crash."""
    with RedisServer(valkey=valkey) as master, RedisServer(valkey=valkey) as replica:
        replica.follow(master)
        config = (
            f"sentinel monitor main 127.0.0.1 {master.port} 1\n"
            "sentinel down-after-milliseconds main 3000\n"
            "sentinel failover-timeout main 5000\n"
        )
        with RedisServer("--sentinel", valkey=valkey, config=config) as watcher:

            def knows_the_replica():
                return any(
                    known.get("master-link-status") == "ok"
                    for known in watcher.client.sentinel_slaves("main")
                )

            wait_for(knows_the_replica, "Sentinel to find the replica")
            yield Deployment(f"redis+sentinel://127.0.0.1:{watcher.port}/main", [master, replica], watcher)


@contextmanager
def tls():
    """The system's Redis, as the embedded Valkey has no TLS. The URL names the certificate to trust."""
    with tempfile.TemporaryDirectory(prefix="trackstop-tls-") as directory:
        certificate, key = make_certificate(Path(directory))
        port = free_port()
        files = ["--tls-cert-file", certificate, "--tls-key-file", key]
        with RedisServer("--tls-port", port, *files, "--tls-auth-clients", "no", valkey=False) as server:
            yield Deployment(f"rediss://127.0.0.1:{port}?ssl_ca_certs={certificate}", [server])


@contextmanager
def acl(rules="~trackstop:* +@all -@dangerous", *, valkey=None):
    """The URL logs in as a user with these rules. Without a login nothing is allowed; `client` may do all."""
    config = f"user default off\nuser admin on >admin ~* &* +@all\nuser trackstop on >{PASSWORD} {rules}\n"
    with RedisServer(valkey=valkey, config=config) as server:
        server.client = redis.Redis("127.0.0.1", server.port, username="admin", password="admin", protocol=2)
        yield Deployment(f"redis://trackstop:{quote(PASSWORD, safe='')}@127.0.0.1:{server.port}", [server])
