"""The code in the guides runs, and prints what the guides say that it does."""

import os
import re
import sys
from pathlib import Path

import pytest

from tests.support.commands import Process, Trackstop
from tests.support.redis_servers import RedisServer
from tests.support.tools import REPOSITORY, require_tool
from tests.support.topics import fresh_topics


def blocks(page, language):
    text = (REPOSITORY / page).read_text()
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


def run(command, env, directory):
    env = env | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "*"}
    with Process(command, env=env, cwd=directory) as program:
        assert program.process.wait(240) == 0, program.log
    return program.log


def run_shell(script, env, directory):
    return run(
        [require_tool("bash"), "-eu", "-c", f"trap 'kill $(jobs -p) 2>&- || :' EXIT\n{script}"],
        env,
        directory,
    )


def assert_shows(page, output):
    lines = blocks(page, "text").splitlines()
    assert lines
    assert [line for line in lines if line not in output.splitlines()] == [], output


@pytest.mark.parametrize("page", ["docs/choosing.md", "docs/reading.md"])
def test_a_guide_that_needs_no_servers(page, tmp_path):
    assert_shows(page, run_shell(blocks(page, "sh"), Trackstop().env, tmp_path))


def test_connecting_a_stream(trackstop, tmp_path):
    run_shell(blocks("docs/connecting.md", "sh"), trackstop.env, tmp_path)
    cells = trackstop.json("status", "checkout-copy")["cells"]
    assert [(cell["arm"], cell["users"], cell["total"]) for cell in cells] == [
        ("control", 1, 0),
        ("short", 1, 1),
    ]


def test_the_python_page(trackstop, tmp_path):
    program = blocks("docs/python.md", "python").replace("http://127.0.0.1:8470", trackstop.consumer().url)
    assert_shows("docs/python.md", run([sys.executable, "-c", program], trackstop.env, tmp_path))
    assert trackstop.json("status", "checkout-colour")["state"] == "stopped"


def test_going_to_production(kafka, tmp_path):
    with RedisServer() as redis:
        redis.client.config_set("save", "3600 1")
        trackstop = Trackstop(redis_url=redis.url, kafka=fresh_topics(kafka.brokers, create=False))
        run_shell(blocks("docs/going-live.md", "sh"), trackstop.env, tmp_path)
        assert trackstop.json("status", "checkout-copy")["state"] == "running"


def test_the_readme_shows_the_decision_that_its_files_lead_to(tmp_path):
    (tmp_path / "checkout.toml").write_text(blocks("README.md", "toml"))
    (tmp_path / "counts.csv").write_text(blocks("README.md", "csv"))
    command = "trackstop analyze checkout.toml counts.csv"
    assert f"`{command}`" in (REPOSITORY / "README.md").read_text()
    assert_shows("README.md", run_shell(command, Trackstop().env, tmp_path))
