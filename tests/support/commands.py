"""Runs `trackstop` as a user would: in its own process, with settings in the environment."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
import weakref
from contextlib import ExitStack

from tests.support.forks import ForkedChild
from tests.support.ports import free_port
from tests.support.waiting import wait_for
from trackstop.local.servers import Child

COMMAND = [sys.executable, "-m", "trackstop"]

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def http(url, *, method="GET", body=None, headers=None):
    """The status and the text of the answer, whatever the status."""
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, headers or {}, method=method)
    try:
        with _direct.open(request, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


class Process:
    """A program in the background, with both of its streams in `log`. `forks` is for `COMMAND` alone."""

    def __init__(self, command, *, env=None, cwd=None, grace=30, forks=None):
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115 - read after the process ends
        weakref.finalize(self, self._log.close)
        self.command = [str(part) for part in command]
        if forks:
            streams = (None, self._log, self._log)
            fork = forks.start(self.command[len(COMMAND) :], env=env, cwd=cwd, streams=streams)
            self._child = ForkedChild(fork, grace)
        else:
            self._child = Child(self.command, output=self._log, env=env, cwd=cwd, grace=grace)
        self.process = self._child.process

    @property
    def running(self):
        return self.process.poll() is None

    @property
    def log(self):
        descriptor = self._log.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def wait_for_log(self, text, *, timeout=120):
        wait_for(lambda: not self.running or text in self.log, repr(text), timeout=timeout, interval=0.02)
        assert text in self.log, f"exited with {self.process.returncode}:\n{self.log}"

    def kill(self):
        self.process.kill()
        self.stop()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def stop(self):
        self.thaw()
        return self._child.stop()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class Service(Process):
    """A consumer or an allocator."""

    def __init__(self, name, *arguments, env, forks=None):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        super().__init__([*COMMAND, name, "--port", self.port, *arguments], env=env, forks=forks)

    def get(self, path):
        status, text = http(self.url + path)
        assert status == 200, f"{path}: {status} {text}"
        return text

    def json(self, path):
        return json.loads(self.get(path))

    def is_ready(self):
        return http(f"{self.url}/readyz")[0] == 200

    def wait_until_ready(self):
        wait_for(lambda: not self.running or self.is_ready(), "/readyz", timeout=120, ignoring=OSError)
        assert self.running, f"exited with {self.process.returncode}:\n{self.log}"
        return self


class Trackstop(ExitStack):
    """The command line, pointed at the given servers. On exit it stops all that it started."""

    forks = None
    """The test run's ForkServers. A test of what a command loads at its start sets its own to None."""

    def __init__(self, *, redis_url=None, kafka=None, env=None):
        super().__init__()
        self.env = {name: value for name, value in os.environ.items() if not name.startswith("TRACKSTOP_")}
        self.env.pop("PYTHONDONTWRITEBYTECODE", None)  # Hundreds of starts would each compile the source.
        if redis_url:
            self.env["TRACKSTOP_REDIS_URL"] = redis_url
        if kafka:
            self.env["TRACKSTOP_KAFKA_BROKERS"] = kafka.brokers
            self.env["TRACKSTOP_GROUP"] = kafka.group
            for topic in ("exposures_topic", "conversions_topic", "dead_letters_topic", "journal_topic"):
                self.env[f"TRACKSTOP_{topic.upper()}"] = getattr(kafka, topic)
            for key, value in kafka.options.items():
                self.env[f"TRACKSTOP_KAFKA_OPTION_{key.upper().replace('.', '_')}"] = value
        self.env |= env or {}

    def run(self, *arguments, status=0, timeout=180, **options):
        """The CompletedProcess, whose exit status must be `status` unless that is None."""
        arguments, given = [str(each) for each in arguments], {"env": self.env, "timeout": timeout, **options}
        if self.forks and options.keys() <= {"cwd", "stdin"}:
            done = self.forks.run(arguments, **given)
        else:
            done = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, **given)
        assert status in (None, done.returncode), (
            f"exited with {done.returncode}:\n{done.stdout}{done.stderr}"
        )
        return done

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "--json").stdout)

    def start(self, *arguments):
        return self._keep(Process([*COMMAND, *arguments], env=self.env, forks=self.forks))

    def consumer(self, *arguments, wait=True):
        return self._service("consumer", *arguments, wait=wait)

    def allocator(self, *arguments, wait=True):
        """Unless the arguments say otherwise, it waits for Redis as long as a busy machine needs."""
        return self._service("allocator", "--deadline", "30s", *arguments, wait=wait)

    def _service(self, name, *arguments, wait):
        forks = None if name == "allocator" else self.forks  # The sidecar is light, and a fork is not.
        service = self._keep(Service(name, *arguments, env=self.env, forks=forks))
        return service.wait_until_ready() if wait else service

    def _keep(self, process):
        # pytest shows what was printed only for a test that fails.
        self.callback(lambda: print(f"--- {' '.join(process.command[3:6])}\n{process.log[-6000:]}"))
        return self.enter_context(process)
