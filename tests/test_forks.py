"""Most tests run a command as a fork. These hold a fork to what the real entry point does."""

import signal
import subprocess

import pytest

from tests.support.commands import Trackstop
from tests.support.processes import alive, descendants
from tests.support.waiting import wait_for, wait_until_equal


@pytest.mark.parametrize(
    ("command", "status"),
    [("--version", 0), ("init first.toml", 0), ("plan absent.yaml", 2), ("list", 2), ("no-such", 2)],
)
def test_a_fork_says_and_writes_what_a_new_interpreter_does(command, status, tmp_path):
    def outcome(folder, forks):
        folder.mkdir()
        commands = Trackstop(redis_url="not a URL")
        commands.forks = forks
        done = commands.run(*command.split(), status=status, cwd=folder)
        return done.stdout, done.stderr, {path.name: path.read_text() for path in folder.iterdir()}

    assert Trackstop.forks
    assert outcome(tmp_path / "forked", Trackstop.forks) == outcome(tmp_path / "new", None)


@pytest.mark.parametrize("forked", [True, False])
def test_a_consumer_ends_cleanly_on_sigterm_and_leaves_nothing_when_killed(forked, trackstop):
    if not forked:
        trackstop.forks = None
    assert trackstop.consumer().stop() == 0
    consumer = trackstop.consumer()
    family = [consumer.process.pid, *wait_for(lambda: descendants(consumer.process.pid), "its helper")]
    with pytest.raises(subprocess.TimeoutExpired):
        consumer.process.wait(0)
    consumer.kill()
    assert consumer.process.returncode == -signal.SIGKILL
    wait_until_equal(lambda: alive(family), [])
