"""A run says in its last line what it skipped, and CI allows no skip."""

import os
import subprocess
import sys

import pytest

from tests.support.tools import REPOSITORY

NEEDS_A_TOOL = """
import pytest
from tests.support.tools import require_tool

@pytest.mark.parametrize("case", range(2))
def test_it(case):
    require_tool("an-absent-tool")
"""


def run_pytest(folder, *arguments, ci):
    (folder / "test_needs_a_tool.py").write_text(NEEDS_A_TOOL)
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-p", "no:valkey", *arguments]
    env = os.environ | {"CI": ci, "PYTHONPATH": str(REPOSITORY)}
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)


@pytest.mark.parametrize("workers", ["0", "1"])
def test_the_last_line_names_what_was_skipped_and_the_command_that_runs_it(tmp_path, workers):
    done = run_pytest(tmp_path, "--numprocesses", workers, ci="")
    last_line = done.stdout.splitlines()[-1]
    assert done.returncode == 0
    assert last_line.startswith("Skipped 2: 2 as an-absent-tool is not installed.")
    assert ".ci/run" in last_line


def test_a_skip_fails_in_ci(tmp_path):
    done = run_pytest(tmp_path, ci="true")
    assert done.returncode == 1
    assert "Nothing may skip in CI. Skipped: an-absent-tool is not installed" in done.stdout
