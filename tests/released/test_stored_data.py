"""What each release stored is opened as a user would open it: by starting the services on it."""

import pytest

from tests.released import live
from tests.released.pins import assert_hold
from tests.released.recordings import STORED, TOKEN_SECRET
from tests.released.visits import PATIENT, assign, cells_of, expect_cells, report_of
from tests.support.commands import Trackstop
from tests.support.ports import closed_port
from tests.support.topics import produce
from tests.support.waiting import wait_until_equal


@pytest.fixture
def stored(release):
    return STORED[release]


@pytest.fixture
def consumer(stored, trackstop, redis_url):
    """Its journal is empty, so all that it knows comes from the store."""
    stored.load_store(redis_url)
    return trackstop.consumer()


def place_of(answer):
    return answer["arm"], answer["segment"], answer["epoch"], answer["in_experiment"]


def test_the_store_keeps_its_counts_reports_and_decisions(stored, trackstop, consumer):
    reports = live.stored_reports(stored, trackstop, consumer)
    for name, report in reports.items():
        assert cells_of(report) == stored.cells(name), name
    assert "two_arms" in [warning["kind"] for warning in report_of(consumer, "revenue")["warnings"]]
    decisions = live.decisions(stored, consumer)
    assert_hold(stored.release, {"stored/reports": reports, "stored/decisions": decisions})


def test_counting_goes_on_with_the_stored_ids_links_and_waiting_conversions(stored, consumer, kafka):
    sent = stored.content["events"]["revenue"]
    last_of = {event["user"]: event for event in sent}
    seen = {"type": "exposure", "experiment": "revenue", "arm": "a", "segment": "desktop", "epoch": 0}
    news = [
        # The link to the exposed device was stored, so the user's id alone is enough.
        last_of["member"] | {"anonymous_id": None, "id": "another", "value": 1},
        last_of["busy"] | {"id": "beyond the cap", "value": 1_000},
        seen | {"user": "awaited", "ts": last_of["awaited"]["ts"]},
    ]
    # Only the stored ids say that these are repeats. Without their devices, they link nothing anew.
    repeats = [event | {"anonymous_id": None, "ts": event["ts"] + 1} for event in sent if "id" in event]
    changed = {("a", "desktop"): (2, 100), ("b", "desktop"): (1, 500), ("c", "desktop"): (1, 8.25)}
    if "known" in last_of:  # An identify event alone linked them to their device.
        news.append(news[0] | {"user": "known", "ts": last_of["known"]["ts"]})
        users, total = stored.cells("revenue")["b", "mobile"]
        changed["b", "mobile"] = (users, total + 1)
    produce(kafka, repeats + news, topic=kafka.exposures_topic, partition=0)
    expect_cells(consumer, "revenue", stored.cells("revenue") | changed)


def test_stored_users_keep_their_arms_though_the_split_has_changed(stored, trackstop, consumer):
    sidecar = trackstop.allocator(*PATIENT)
    for user, first in stored.content["assigned"].items():
        assert place_of(assign(sidecar, "revenue", user, segment="desktop")) == place_of(first)


def test_the_journal_brings_every_experiment_into_an_empty_redis(stored, trackstop, kafka):
    stored.load_journal(kafka)
    consumer = trackstop.consumer("--restore")

    def names():
        return {report["experiment"] for report in trackstop.json("list")["experiments"]}

    wait_until_equal(names, set(stored.experiments))
    assert_hold(stored.release, {"stored/decisions": live.decisions(stored, consumer)})


def test_a_released_plan_gives_new_users_the_arms_that_it_gave(stored, trackstop, redis_url):
    stored.load_plans(redis_url)
    assert_hold(stored.release, {"stored/draws": live.draws(stored, trackstop.allocator(*PATIENT))})


def test_a_sidecar_starts_from_released_saved_plans_while_redis_is_away(stored, tmp_path):
    path = tmp_path / "plans.json"
    path.write_text(stored.content["saved_plans"])
    with closed_port() as port, Trackstop(redis_url=f"redis://127.0.0.1:{port}") as trackstop:
        assert_hold(
            stored.release,
            {"stored/draws": live.draws(stored, trackstop.allocator("--stateless", "--saved-plans", path))},
        )


def test_a_released_token_keeps_its_user_in_their_arm(stored, trackstop, redis_url):
    stored.load_plans(redis_url)
    sidecar = trackstop.allocator("--stateless", "--token-secret", TOKEN_SECRET)
    firsts = stored.content["tokens"]
    for user, first in firsts.items():
        answer = assign(sidecar, "revenue", user, segment="desktop", token=first["token"])
        assert place_of(answer) == place_of(first)
    redrawn = {user: assign(sidecar, "revenue", user, segment="mobile")["arm"] for user in firsts}
    assert redrawn != {user: first["arm"] for user, first in firsts.items()}
