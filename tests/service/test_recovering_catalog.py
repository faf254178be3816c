"""Redis goes back to a snapshot, and a consumer puts back what was decided since."""

import json

import pytest
from structlog.testing import capture_logs

from tests.store.harness import Store, experiment
from tests.support.redis_servers import RedisServer
from trackstop.kafka.journal import Journal
from trackstop.service.experiments import Experiments
from trackstop.service.recovering_catalog import RecoveringCatalog
from trackstop_allocator.common.keys import Keys


@pytest.fixture
def server():
    with RedisServer("--enable-debug-command", "local") as running:
        yield running


@pytest.fixture
def store(server):
    with Store(server.url) as opened:
        opened.apply(experiment())
        server.client.save()
        yield opened


@pytest.fixture(params=["the same consumer", "a new consumer"])
def roll_back(request, server, store, kafka):
    """A consumer sees the present state, Redis loses it, `meanwhile` runs, and a consumer looks again."""
    journal = Journal(kafka)
    catalog = RecoveringCatalog(Experiments(server.url), journal)
    catalog.watch()

    def run(meanwhile=lambda: None):
        catalog.watch()
        journal.flush()
        server.client.execute_command("DEBUG", "RELOAD", "NOSAVE")
        meanwhile()
        return (
            catalog if "same" in request.param else RecoveringCatalog(Experiments(server.url), Journal(kafka))
        ).entries()

    return run


def test_a_lost_stop_and_a_lost_experiment_come_back(store, roll_back):
    stopped = store.experiments.stop("test", serve="b", by="test")
    store.apply(experiment("later"))
    entries = roll_back()
    assert sorted(entries) == ["later", "test"]
    assert entries["test"].history == stopped
    assert json.loads(store.database.call("HGET", Keys().plans, "test"))["serve"] == "b"


def test_a_deleted_experiment_stays_deleted(store, roll_back, monkeypatch):
    monkeypatch.setattr("trackstop.store.cleanup.SETTLING", 0)
    store.experiments.delete("test")
    assert roll_back() == {}


def test_a_stop_given_before_the_repair_still_holds_under_a_new_epoch(store, roll_back):
    store.experiments.pause("test", by="test")
    published = store.experiments.resume("test", by="test").epochs
    store.pass_time(10)
    history = roll_back(lambda: store.experiments.stop("test", serve="c", by="operator"))["test"].history
    assert (history.state, history.serve, history.changes[-1].by) == ("stopped", "c", "operator")
    assert history.epochs[: len(published)] == published
    assert len(history.epochs) > len(published)


def test_consumers_that_remember_different_histories_come_to_rest_on_both(server, store, kafka):
    first, second = (RecoveringCatalog(Experiments(server.url), Journal(kafka)) for _ in range(2))
    second.entries()
    store.experiments.disable("test", "c", by="test")
    first.entries()
    server.client.execute_command("DEBUG", "RELOAD", "NOSAVE")
    store.experiments.pause("test", by="test")
    second.entries()
    settled = first.entries()["test"]
    assert [catalog.entries()["test"] for catalog in (second, first, second)] == [settled] * 3
    assert (settled.history.state, settled.history.disabled) == ("paused", ("c",))


def test_a_new_redis_is_a_fresh_start_unless_a_restore_is_asked_for(server, store, kafka):
    stopped, journal = store.experiments.stop("test", serve="b", by="test"), Journal(kafka)
    RecoveringCatalog(store.experiments, journal).watch()
    journal.flush()
    server.client.flushall()
    with capture_logs() as logs:
        assert RecoveringCatalog(Experiments(server.url), Journal(kafka)).entries() == {}
    assert [line["experiments"] for line in logs] == [["test"]]
    assert (
        RecoveringCatalog(Experiments(server.url), Journal(kafka), restore=True).entries()["test"].history
        == stopped
    )


def test_a_running_consumer_fills_an_empty_redis_that_a_command_reached_first(server, store, kafka):
    catalog = RecoveringCatalog(Experiments(server.url), Journal(kafka))
    known = catalog.entries()["test"]
    server.client.flushall()
    assert Experiments(server.url).names() == []
    assert catalog.entries()["test"].history == known.history
