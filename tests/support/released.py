"""The released commits, unpacked from git and run with this environment's interpreter and packages.

The `released` fixture runs 0.1. `ReleasedTrackstop(release=V0_2, ...)` runs 0.2.
"""

import fcntl
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tests.support.commands import Trackstop
from tests.support.tools import REPOSITORY


@dataclass(frozen=True)
class Release:
    version: str
    commit: str
    format: int

    def __str__(self):
        return self.version


V0_1 = Release("0.1", "c7a062febf7bb1a1b65379303a4f79769f96afd5", format=1)
V0_2 = Release("0.2", "e03c299b2cae2e30380c4a7ac5370585881511da", format=2)
RELEASES = (V0_1, V0_2)

COMMIT = V0_1.commit
"""What the benchmarks compare with."""

_SOURCE_FOLDERS = ("consumer", "allocator")


class NoHistoryError(Exception):
    """The released commit is out of reach, as in a shallow clone or an unpacked archive."""


@cache
def install(release=V0_1):
    """The folder that holds the released commit's files. Several processes may ask at once."""
    folder = REPOSITORY / ".cache" / f"released-{release.commit[:7]}"
    folder.parent.mkdir(exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.is_dir():
            _unpack(release.commit, folder)
    return folder


def _unpack(commit, folder):
    """The folder appears whole or not at all."""
    if shutil.which("git") is None:
        raise NoHistoryError("git is not installed")
    archive = subprocess.run(["git", "archive", commit], cwd=REPOSITORY, capture_output=True)
    if archive.returncode:
        raise NoHistoryError(f"the git history has no commit {commit[:7]}")
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        draft = Path(scratch) / "draft"
        draft.mkdir()
        subprocess.run(["tar", "-xf", "-", "-C", draft], input=archive.stdout, check=True)
        draft.rename(folder)


def environment(release=V0_1):
    """The variables under which Python imports the released packages in place of the working tree's."""
    return {"PYTHONPATH": os.pathsep.join(str(install(release) / name) for name in _SOURCE_FOLDERS)}


class ReleasedTrackstop(Trackstop):
    """The released command line. It takes the same arguments as `Trackstop`."""

    def __init__(self, *, release=V0_1, env=None, **servers):
        super().__init__(env=environment(release) | (env or {}), **servers)
