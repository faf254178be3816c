"""`make quick` runs exactly the tests that start no process."""

import os
import re
import subprocess
import sys

from tests.support.tools import REPOSITORY

TESTS = """
import pytest

def start():
    import subprocess
    subprocess.run(["true"], check=True)

def test_pure():
    pass

def test_with_a_server(redis_url):
    pass

@pytest.mark.process
def test_marked():
    start()

def test_unmarked():
    start()

def test_unmarked_command():
    from tests.support.commands import Trackstop
    Trackstop().run("--version")
"""
IMPORTING = """
from tests.support.redis_servers import cluster

def test_importing():
    pass
"""


def test_marks_follow_from_fixtures_and_imports_and_a_missing_one_fails(tmp_path):
    (tmp_path / "test_some.py").write_text(TESTS)
    (tmp_path / "test_importing.py").write_text(IMPORTING)
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-p", "no:valkey", "-v"]
    env = os.environ | {"PYTHONPATH": str(REPOSITORY)}
    said = subprocess.run(
        [*command, "-m", "not process"], cwd=tmp_path, env=env, capture_output=True, text=True
    ).stdout
    assert dict(re.findall(r"::test_(\w+) (PASSED|FAILED|ERROR)", said)) == {
        "pure": "PASSED",
        "unmarked": "FAILED",
        "unmarked_command": "FAILED",
    }
    assert "test_unmarked starts a process. Give it @pytest.mark.process" in said
    assert "test_unmarked_command starts a process" in said
