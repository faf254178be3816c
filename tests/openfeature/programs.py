"""The shops of examples/openfeature and the programs in getters/, built once in .cache."""

import fcntl
import hashlib
import os
import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.support.apache_kafka import COPY_JARS, QUICK_START
from tests.support.tools import REPOSITORY, require_tool

EXAMPLES = REPOSITORY / "examples" / "openfeature"
_GETTERS = Path(__file__).parent / "getters"
_NOT_SOURCE = ("node_modules", "target")


class Programs(NamedTuple):
    shop: list
    getters: list


def go():
    unoptimised = ("-gcflags=all=-N -l -dwarf=false", "-ldflags=-s -w")  # It compiles sooner.
    folder = _built(
        "go", [require_tool("go"), "build", "-buildvcs=false", *unoptimised, "-o", "bin/", "./..."]
    )
    return Programs([folder / "bin" / "shop"], [folder / "bin" / "getters"])


def java():
    folder = _built("java", [require_tool("mvn"), "-B", "-q", COPY_JARS])
    run = [require_tool("java"), *QUICK_START, "-cp", f"{folder}/target/dependency/*"]
    return Programs([*run, folder / "Shop.java"], [*run, folder / "Getters.java"])


def node():
    folder = _built("node", [require_tool("npm"), "ci", "--ignore-scripts", "--no-audit", "--no-fund"])
    run = require_tool("node")
    return Programs([run, folder / "shop.js"], [run, folder / "getters.js"])


def _built(language, command):
    """The folder in which the command has run on today's files."""
    sources = {
        path.relative_to(root): path.read_bytes()
        for root in (EXAMPLES / language, _GETTERS / language)
        for path in sorted(root.rglob("*"))
        if path.is_file() and path.relative_to(root).parts[0] not in _NOT_SOURCE
    }
    folder = (
        REPOSITORY / ".cache" / f"shop-{language}-{hashlib.sha256(repr(sources).encode()).hexdigest()[:12]}"
    )
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "built").exists():
            for name, content in sources.items():
                (folder / name).parent.mkdir(exist_ok=True)
                (folder / name).write_bytes(content)
            env = os.environ | {"CGO_ENABLED": "0"}
            done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr
            (folder / "built").touch()
    return folder
