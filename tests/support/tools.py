"""What the machine may lack: programs, and the public data beside the repository."""

import os
import shutil
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]
SHARED = REPOSITORY.parent / "shared"


def in_ci():
    return os.environ.get("CI") == "true"


def find_tool(name):
    """The program's path, or None."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin")


def require_tool(name):
    """The program's path. Without it the test skips, which is a failure in CI."""
    path = find_tool(name)
    if path is None:
        pytest.skip(f"{name} is not installed")
    return path
