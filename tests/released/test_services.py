"""Both services keep the release's routes, metrics and settings."""

from tests.released import live
from tests.released.pins import assert_holds
from tests.support.commands import Trackstop


def test_routes_and_metrics_keep_their_names_and_types(trackstop, kafka):
    found = live.services(trackstop, kafka)
    assert_holds("routes", found["routes"])
    assert_holds("metrics", found["metrics"])


def test_default_topics_and_variables_without_a_flag_keep_their_meaning(redis_url, kafka, tmp_path):
    with Trackstop(redis_url=redis_url) as trackstop:
        assert_holds("settings", live.settings(trackstop, kafka, tmp_path))
