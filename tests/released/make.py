"""Writes the files of `pinned/` that are missing, by running the release: `python -m tests.released.make`."""

import json
import subprocess
import sys

from tests.released import pins
from tests.support import released
from tests.support.tools import REPOSITORY

_LINE_LENGTH = 160


def _offline():
    command = [sys.executable, "-m", "tests.released.offline"]
    env = released.ReleasedTrackstop().env
    done = subprocess.run(command, env=env, cwd=REPOSITORY, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def _laid_out(value, indent=""):
    """JSON in which a short object takes one line."""
    flat, inner = json.dumps(value), f"{indent} "
    if len(flat) <= _LINE_LENGTH or not isinstance(value, dict | list):
        return flat
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + _laid_out(item, inner) for item in value) + f"\n{indent}]"
    members = (f"{inner}{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items())
    return "{\n" + ",\n".join(members) + f"\n{indent}}}"


def main():
    pins.FOLDER.mkdir(exist_ok=True)
    for observe, topics in _OBSERVERS.items():
        missing = [topic for topic in topics if not (pins.FOLDER / f"{topic}.json").exists()]
        observed = observe() if missing else {}
        for topic in missing:
            (pins.FOLDER / f"{topic}.json").write_text(_laid_out(observed[topic]) + "\n")


_OBSERVERS = {_offline: ("commands", "python", "experiment-keys", "mapping-keys", "reports")}

if __name__ == "__main__":
    main()
