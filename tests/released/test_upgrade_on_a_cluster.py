"""Today's consumer starts on a Redis Cluster where the released one is still at work."""

import pytest

from tests.released.visits import QUICK_GROUP, Visits, apply, expect_cells
from tests.support import redis_servers
from tests.support.commands import Trackstop
from tests.support.released import RELEASES, ReleasedTrackstop
from tests.support.topics import produce
from trackstop.store import layout
from trackstop.store.database import Database

REVENUE = {
    "name": "revenue",
    "arms": ["a", "b"],
    "metric": {"name": "order", "family": "gaussian", "window": "1s"},
    "lateness": "1h",
}


def visitors(visits, prefix):
    return [
        event
        for number in range(400)
        for event in visits.add(f"{prefix}-{number}", "ab"[number % 2], [number / 4] * (number % 3))
    ]


def primaries_with_a_released_writer(redis):
    return sum(bool(node.client.keys("trackstop:{[0-9]*}:writ[ei]*:*")) for node in redis.nodes)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.version)
def test_the_released_consumer_is_shut_out_of_every_primary_and_counts_stay(release, released_source, kafka):
    visits = Visits(REVENUE)
    with (
        redis_servers.cluster() as redis,
        ReleasedTrackstop(release=release, redis_url=redis.url, kafka=kafka) as released,
        Trackstop(redis_url=redis.url, kafka=kafka) as trackstop,
    ):
        apply(released, REVENUE)
        old = released.consumer(*QUICK_GROUP)
        early = visitors(visits, "early")
        produce(kafka, early)
        expect_cells(old, "revenue", visits.cells)
        old.freeze()
        assert primaries_with_a_released_writer(redis) == 3

        new = trackstop.consumer(*QUICK_GROUP)
        assert Database(redis.url, create=False).format == layout.FORMAT
        assert primaries_with_a_released_writer(redis) == 0
        old.thaw()
        produce(kafka, early + visitors(visits, "late"))
        old.wait_for_log("newer than this release")
        expect_cells(new, "revenue", visits.cells)
