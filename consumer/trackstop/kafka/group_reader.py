"""Describes the consumer group from a child process.

librdkafka can abort its whole process when a group's coordinator dies during that request
(confluentinc/librdkafka#4605). So neither a consumer nor `doctor` asks by itself.
The child ends when its standard input closes, so it does not outlive a parent that is killed.
"""

import pickle
import subprocess
import sys
import threading
from contextlib import suppress

from trackstop.kafka import clients, cluster
from trackstop_allocator.common.settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError


class GroupReader:
    """Safe to share between threads."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None

    def read(self) -> cluster.Group:
        """Blocks. Raises UnavailableError. If the child has died, the next call starts another."""
        with self._lock:
            try:
                answer = self._ask()
            except (OSError, EOFError, pickle.UnpicklingError):
                self._end_child()
                raise clients.unavailable(self._settings, "the request for the group failed") from None
        if isinstance(answer, UnavailableError):
            raise answer
        return answer

    def close(self) -> None:
        with self._lock:
            self._end_child()

    def _ask(self) -> cluster.Group | UnavailableError:
        child = self._child = self._child or subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for the parent, which may still ask while it drains.
        )
        assert child.stdin and child.stdout
        pickle.dump(self._settings, child.stdin)  # Not as arguments, since they hold secrets.
        child.stdin.flush()
        answer: cluster.Group | UnavailableError = pickle.load(child.stdout)
        return answer

    def _end_child(self) -> None:
        child, self._child = self._child, None
        if child:
            with suppress(OSError), child:
                child.kill()


def _answer_requests() -> None:
    admin = None
    while True:
        settings = pickle.load(sys.stdin.buffer)
        admin = admin or clients.Admin(settings)
        try:
            pickle.dump(cluster.describe_group(admin), sys.stdout.buffer)
        except UnavailableError as error:
            pickle.dump(error, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    with suppress(EOFError):
        _answer_requests()
