"""Apache Kafka, resolved with Maven and run on loopback as one KRaft node or as three."""

import atexit
import fcntl
import hashlib
import json
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from tests.support.certificates import make_certificate
from tests.support.commands import Process
from tests.support.ports import free_port
from tests.support.tools import REPOSITORY, require_tool
from tests.support.waiting import wait_for

PASSWORD = "s3cr3t-for-kafka"

_HERE = Path(__file__).parent
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
QUICK_START = ["-Xmx256m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
_LOG_THE_START = "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info"


def jars():
    """The folder of Kafka's jars, which the first call resolves."""
    pom = _HERE / "pom.xml"
    folder = REPOSITORY / ".cache" / f"kafka-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"
    folder.parent.mkdir(exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            partial = folder.with_suffix(".partial")
            command = [require_tool("mvn"), "-B", "-q", "-f", pom, COPY_JARS, f"-DoutputDirectory={partial}"]
            done = subprocess.run(command, capture_output=True, text=True)
            assert done.returncode == 0, f"Maven could not resolve Kafka:\n{done.stdout}{done.stderr}"
            partial.rename(folder)
    return folder


def java(main, *arguments, log_level="warn", classes=""):
    """The command that runs one of Kafka's classes. `classes` is a folder of further ones."""
    logging = [f"-Dorg.slf4j.simpleLogger.defaultLogLevel={log_level}", _LOG_THE_START]
    path = f"{jars()}/*:{classes}".rstrip(":")
    return [require_tool("java"), *QUICK_START, *logging, "-cp", path, main, *map(str, arguments)]


class ApacheKafka:
    """`address` is open to all; `sasl_address` needs `sasl_options`. Topics last from `kill` to `start`.

    `route` maps a port that the node listens on to the one that others are told, such as a proxy's.
    """

    def __init__(self, *, node=1, controllers=None, route=lambda port: port, properties=""):
        self.node = node
        controllers = controllers or {node: (free_port(),) * 2}
        ports = {"open": free_port(), "sasl": free_port(), "controller": controllers[node][0]}
        ports["advertised"] = route(ports["open"])
        self.address, self.sasl_address = (f"127.0.0.1:{ports[name]}" for name in ("advertised", "sasl"))
        self.directory = Path(tempfile.mkdtemp(prefix="trackstop-kafka-"))
        certificate, key = make_certificate(self.directory)
        (self.directory / "keystore.pem").write_text(key.read_text() + certificate.read_text())
        self._config = self.directory / "server.properties"
        config = (
            (_HERE / "server.properties")
            .read_text()
            .format(
                **ports,
                node=node,
                nodes=len(controllers),
                voters=",".join(f"{number}@127.0.0.1:{told}" for number, (_, told) in controllers.items()),
                directory=self.directory,
                password=PASSWORD,
            )
        )
        self._config.write_text(config + properties)
        self.process = None
        self.sasl_options = {
            "security.protocol": "SASL_SSL",
            "ssl.ca.location": str(certificate),
            "sasl.mechanism": "SCRAM-SHA-512",
            "sasl.username": "trackstop",
            "sasl.password": PASSWORD,
        }

    def start(self, *, wait=True):
        self.process = Process(java("kafka.Kafka", self._config, classes=self.directory))
        return self.wait_until_started() if wait else self

    def wait_until_started(self):
        process, started = self.process, "Kafka Server started"
        wait_for(lambda: not process.running or started in process.log, started, timeout=600, interval=0.25)
        process.wait_for_log(started)
        return self

    def kill(self):
        self.process.kill()

    def format(self):
        user = f"SCRAM-SHA-512=[name=trackstop,password={PASSWORD}]"
        arguments = ["format", "-t", "dHJhY2tzdG9wLXRlc3RzIQ", "-c", self._config, "--add-scram", user]
        command = java("kafka.tools.StorageTool", *arguments, classes=self.directory)
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    def __enter__(self):
        self.format()
        return self.start()

    def __exit__(self, *_):
        if self.process:
            self.kill()
        shutil.rmtree(self.directory)


class SharedBroker(NamedTuple):
    """Where an `ApacheKafka` is that other tests use at the same time."""

    address: str
    sasl_address: str
    sasl_options: dict


def shared_broker(folder):
    """The first process to ask with this folder starts the broker, and keeps it until it exits."""
    with (folder / "apache-kafka.json").open("a+") as note:
        fcntl.flock(note, fcntl.LOCK_EX)
        note.seek(0)
        if known := note.read():
            return SharedBroker(*json.loads(known))
        broker = ApacheKafka()
        atexit.register(broker.__exit__)
        broker.__enter__()
        shared = SharedBroker(broker.address, broker.sasl_address, broker.sasl_options)
        json.dump(shared, note)
        return shared


class KafkaCluster(ExitStack):
    """Three nodes, each a broker and a controller. `route` takes a node's number and a port."""

    def __init__(self, route=lambda node, port: port, *, properties=""):
        super().__init__()
        listening = {node: free_port() for node in (1, 2, 3)}
        controllers = {node: (port, route(node, port)) for node, port in listening.items()}
        self.nodes = {
            node: ApacheKafka(
                node=node,
                controllers=controllers,
                route=lambda port, node=node: route(node, port),
                properties=f"min.insync.replicas=2\n{properties}",
            )
            for node in controllers
        }
        self.address = ",".join(node.address for node in self.nodes.values())

    def start_all(self):
        """Starts the nodes that are down. None is ready before a second one has started."""
        for node in self.nodes.values():
            if not (node.process and node.process.running):
                node.start(wait=False)
        for node in self.nodes.values():
            node.wait_until_started()

    def __enter__(self):
        with ExitStack() as starting:
            for node in self.nodes.values():
                starting.push(node)
            jars()
            with ThreadPoolExecutor() as pool:
                list(pool.map(ApacheKafka.format, self.nodes.values()))
            self.start_all()
            self.push(starting.pop_all())
        return self
