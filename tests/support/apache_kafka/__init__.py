"""Apache Kafka, resolved with Maven and run as one KRaft node on loopback."""

import fcntl
import hashlib
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support.certificates import make_certificate
from tests.support.commands import Process
from tests.support.ports import free_port
from tests.support.tools import REPOSITORY, require_tool

PASSWORD = "s3cr3t-for-kafka"

_HERE = Path(__file__).parent
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_QUICK_START = ["-Xmx384m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]


def jars():
    """The folder of Kafka's jars, which the first call resolves."""
    pom = _HERE / "pom.xml"
    folder = REPOSITORY / ".cache" / f"kafka-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"
    folder.parent.mkdir(exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            partial = folder.with_suffix(".partial")
            command = [require_tool("mvn"), "-B", "-q", "-f", pom, _COPY, f"-DoutputDirectory={partial}"]
            done = subprocess.run(command, capture_output=True, text=True)
            assert done.returncode == 0, f"Maven could not resolve Kafka:\n{done.stdout}{done.stderr}"
            partial.rename(folder)
    return folder


def java(main, *arguments, log_level="warn"):
    """The command that runs one of Kafka's classes."""
    logging = f"-Dorg.slf4j.simpleLogger.defaultLogLevel={log_level}"
    return [require_tool("java"), *_QUICK_START, logging, "-cp", f"{jars()}/*", main, *map(str, arguments)]


class ApacheKafka:
    """`address` is open to all; `sasl_address` needs `sasl_options`. Topics last from `kill` to `start`."""

    def __init__(self):
        ports = {name: free_port() for name in ("open", "sasl", "controller")}
        self.address, self.sasl_address = (f"127.0.0.1:{ports[name]}" for name in ("open", "sasl"))
        self._directory = Path(tempfile.mkdtemp(prefix="trackstop-kafka-"))
        certificate, key = make_certificate(self._directory)
        (self._directory / "keystore.pem").write_text(key.read_text() + certificate.read_text())
        self._config = self._directory / "server.properties"
        template = (_HERE / "server.properties").read_text()
        self._config.write_text(template.format(**ports, directory=self._directory, password=PASSWORD))
        self.sasl_options = {
            "security.protocol": "SASL_SSL",
            "ssl.ca.location": str(certificate),
            "sasl.mechanism": "SCRAM-SHA-512",
            "sasl.username": "trackstop",
            "sasl.password": PASSWORD,
        }

    def start(self):
        self.process = Process(java("kafka.Kafka", self._config, log_level="info"))
        self.process.wait_for_log("Kafka Server started", timeout=240)
        return self

    def kill(self):
        self.process.kill()

    def __enter__(self):
        user = f"SCRAM-SHA-512=[name=trackstop,password={PASSWORD}]"
        arguments = ["format", "-t", "dHJhY2tzdG9wLXRlc3RzIQ", "-c", self._config, "--add-scram", user]
        done = subprocess.run(java("kafka.tools.StorageTool", *arguments), capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return self.start()

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self._directory)
