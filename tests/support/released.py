"""The released commit, unpacked from git and run with this environment's interpreter and packages.

Tests take the `released` fixture. Other programs call `ReleasedTrackstop` or `environment` themselves.
"""

import fcntl
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from tests.support.commands import Trackstop
from tests.support.tools import REPOSITORY

COMMIT = "c7a062febf7bb1a1b65379303a4f79769f96afd5"

_SOURCE_FOLDERS = ("consumer", "allocator")


class NoHistoryError(Exception):
    """The released commit is out of reach, as in a shallow clone or an unpacked archive."""


@cache
def install():
    """The folder that holds the released commit's files. Several processes may ask at once."""
    folder = REPOSITORY / ".cache" / f"released-{COMMIT[:7]}"
    folder.parent.mkdir(exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.is_dir():
            _unpack(folder)
    return folder


def _unpack(folder):
    """The folder appears whole or not at all."""
    if shutil.which("git") is None:
        raise NoHistoryError("git is not installed")
    archive = subprocess.run(["git", "archive", COMMIT], cwd=REPOSITORY, capture_output=True)
    if archive.returncode:
        raise NoHistoryError(f"the git history has no commit {COMMIT[:7]}")
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        draft = Path(scratch) / "draft"
        draft.mkdir()
        subprocess.run(["tar", "-xf", "-", "-C", draft], input=archive.stdout, check=True)
        draft.rename(folder)


def environment():
    """The variables under which Python imports the released packages in place of the working tree's."""
    return {"PYTHONPATH": os.pathsep.join(str(install() / name) for name in _SOURCE_FOLDERS)}


class ReleasedTrackstop(Trackstop):
    """The released command line. It takes the same arguments as `Trackstop`."""

    def __init__(self, *, env=None, **servers):
        super().__init__(env=environment() | (env or {}), **servers)
