"""Writes the missing files of `pinned/` by running the releases: `python -m tests.released.make`."""

import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.released import live, pins
from tests.released.recordings import STORED
from tests.released.visits import PATIENT
from tests.support import released
from tests.support.tools import REPOSITORY
from tests.support.topics import fresh_topics
from trackstop.local import servers

_LINE_LENGTH = 160


def _offline(release):
    command = [sys.executable, "-m", "tests.released.offline", release.version]
    env = released.ReleasedTrackstop(release=release).env
    done = subprocess.run(command, env=env, cwd=REPOSITORY, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


@contextmanager
def _running(release, *, own_topics=True):
    with servers.valkey() as server, servers.tansu() as broker:
        kafka = fresh_topics(broker.address)
        given = {"redis_url": server.url, "kafka": kafka if own_topics else None}
        with released.ReleasedTrackstop(release=release, **given) as trackstop:
            yield trackstop, server.url, kafka


def _services(release):
    with _running(release) as (trackstop, _, kafka):
        return live.services(release, trackstop, kafka)


def _settings(release):
    with (
        _running(release, own_topics=False) as (trackstop, _, kafka),
        tempfile.TemporaryDirectory() as folder,
    ):
        return {"settings": live.settings(trackstop, kafka, Path(folder))}


def _stored(release):
    stored = STORED[release]
    with _running(release) as (trackstop, url, _):
        stored.load_store(url)
        draws = live.draws(stored, trackstop.allocator(*PATIENT))
        consumer = trackstop.consumer()
        reports = live.stored_reports(stored, trackstop, consumer)
        return {"stored": {"draws": draws, "reports": reports, "decisions": live.decisions(stored, consumer)}}


def _laid_out(value, indent=""):
    """JSON in which a short object takes one line."""
    flat, inner = json.dumps(value), f"{indent} "
    if len(flat) <= _LINE_LENGTH or not isinstance(value, dict | list):
        return flat
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + _laid_out(item, inner) for item in value) + f"\n{indent}]"
    members = (f"{inner}{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items())
    return "{\n" + ",\n".join(members) + f"\n{indent}}}"


def _path(release, topic):
    return pins.FOLDER / pins.name_in(release, f"{topic}.json")


def main():
    for release, stored in STORED.items():
        stored.path.parent.mkdir(exist_ok=True)
        if not stored.path.exists():
            stored.make()
        for observe, topics in _OBSERVERS.items():
            if all(_path(release, topic).exists() for topic in topics):
                continue
            for topic, observed in observe(release).items():
                if not _path(release, topic).exists():
                    _path(release, topic).write_text(_laid_out(observed) + "\n")


_OBSERVERS = {
    _offline: ("commands", "python", "experiment-keys", "mapping-keys", "reports"),
    _services: ("routes", "metrics"),
    _settings: ("settings",),
    _stored: ("stored",),
}
"""With the files that each gives for every release."""

if __name__ == "__main__":
    main()
