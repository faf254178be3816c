"""Both services keep each release's routes, metrics and settings."""

from tests.released import live
from tests.released.pins import assert_hold
from tests.support.commands import Trackstop
from tests.support.released import RELEASES


def test_routes_and_metrics_keep_their_names_and_types(release, trackstop, kafka):
    assert_hold(release, live.services(release, trackstop, kafka))


def test_default_topics_and_variables_without_a_flag_keep_their_meaning(redis_url, kafka, tmp_path):
    with Trackstop(redis_url=redis_url) as trackstop:
        found = {"settings": live.settings(trackstop, kafka, tmp_path)}
    for release in RELEASES:
        assert_hold(release, found)
