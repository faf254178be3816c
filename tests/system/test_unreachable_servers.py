"""With a server down, each command says which one and where, with no traceback."""

import json

import pytest

from tests.support.commands import Trackstop, http
from tests.support.ports import closed_port
from tests.support.topics import fresh_topics
from tests.support.traffic import exposure, now
from tests.support.trial import SIGNUP, document
from tests.support.waiting import wait_for


@pytest.fixture
def nowhere():
    with closed_port() as port:
        yield f"127.0.0.1:{port}"


@pytest.fixture
def files(tmp_path):
    (tmp_path / "experiment.json").write_text(json.dumps(document(SIGNUP)))
    (tmp_path / "events.jsonl").write_text(json.dumps(exposure(SIGNUP, "u1", "new", now())))
    return tmp_path


def assert_names(text, server, address):
    assert "Traceback" not in text
    assert any(server in line and address in line for line in text.splitlines()), text


@pytest.mark.parametrize(
    "command",
    [
        "apply experiment.json",
        "list",
        "status signup",
        "pause signup",
        "resume signup",
        "stop signup",
        "delete signup --yes",
        "rebuild signup",
        "consumer --port 0",
    ],
)
def test_a_command_names_the_redis_that_it_cannot_reach(command, nowhere, kafka, files):
    trackstop = Trackstop(redis_url=f"redis://someone:s3cr3t@{nowhere}", kafka=kafka)
    done = trackstop.run(*command.split(), status=2, cwd=files)
    assert_names(done.stderr, "Redis", nowhere)
    assert "s3cr3t" not in done.stderr
    assert done.stdout == ""


@pytest.mark.parametrize(
    "command", ["send events.jsonl", "rebuild signup", "check --topic clicks", "consumer --port 0"]
)
def test_a_command_names_the_kafka_that_it_cannot_reach(command, nowhere, redis_url, files):
    trackstop = Trackstop(redis_url=redis_url, kafka=fresh_topics(nowhere, create=False))
    trackstop.run("apply", "experiment.json", cwd=files)
    done = trackstop.run(*command.split(), status=2, cwd=files)
    assert_names(done.stderr, "Kafka", nowhere)
    assert done.stdout == ""


def test_the_allocator_names_the_redis_that_it_cannot_reach_and_stays_up(nowhere):
    with Trackstop(redis_url=f"redis://someone:s3cr3t@{nowhere}") as trackstop:
        allocator = trackstop.allocator(wait=False)
        allocator.wait_for_log(nowhere)
        wait_for(lambda: http(f"{allocator.url}/healthz")[0] == 200, "/healthz", ignoring=OSError)
        assert not allocator.is_ready()
        assert_names(allocator.log, "Redis", nowhere)
        assert "s3cr3t" not in allocator.log
