"""Writes the files of `pinned/` that are missing, by running the release: `python -m tests.released.make`."""

import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.released import format_1, live, pins
from tests.released.visits import PATIENT
from tests.support import released
from tests.support.tools import REPOSITORY
from tests.support.topics import fresh_topics
from trackstop.local import servers

_LINE_LENGTH = 160


def _offline():
    command = [sys.executable, "-m", "tests.released.offline"]
    env = released.ReleasedTrackstop().env
    done = subprocess.run(command, env=env, cwd=REPOSITORY, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


@contextmanager
def _servers():
    with servers.valkey() as server, servers.tansu() as broker:
        yield server.url, fresh_topics(broker.address)


def _services():
    with _servers() as (url, kafka), released.ReleasedTrackstop(redis_url=url, kafka=kafka) as trackstop:
        return live.services(trackstop, kafka)


def _settings():
    with (
        _servers() as (url, kafka),
        released.ReleasedTrackstop(redis_url=url) as trackstop,
        tempfile.TemporaryDirectory() as folder,
    ):
        return {"settings": live.settings(trackstop, kafka, Path(folder))}


def _stored():
    with _servers() as (url, kafka), released.ReleasedTrackstop(redis_url=url, kafka=kafka) as trackstop:
        format_1.load_store(url)
        draws = live.draws(trackstop.allocator(*PATIENT))
        consumer = trackstop.consumer()
        reports = live.stored_reports(trackstop, consumer)
        return {"stored": {"draws": draws, "reports": reports, "decisions": live.decisions(consumer)}}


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
    if not format_1.PATH.exists():
        format_1.make()
    for observe, topics in _OBSERVERS.items():
        missing = [topic for topic in topics if not (pins.FOLDER / f"{topic}.json").exists()]
        observed = observe() if missing else {}
        for topic in missing:
            (pins.FOLDER / f"{topic}.json").write_text(_laid_out(observed[topic]) + "\n")


_OBSERVERS = {
    _offline: ("commands", "python", "experiment-keys", "mapping-keys", "reports"),
    _services: ("routes", "metrics"),
    _settings: ("settings",),
    _stored: ("stored",),
}

if __name__ == "__main__":
    main()
