"""Redis goes back to a snapshot, and a consumer puts back what was decided since."""

import json

import pytest
from confluent_kafka import Producer
from structlog.testing import capture_logs

from tests.store.harness import Store, experiment
from tests.support.redis_servers import RedisServer
from trackstop.kafka.journal import Journal
from trackstop.service.experiments import Experiments
from trackstop.service.recovering_catalog import RecoveringCatalog
from trackstop_allocator.common.keys import Keys


@pytest.fixture
def store(server):
    with Store(server.url) as opened:
        opened.apply(experiment())
        server.client.save()
        yield opened


def test_a_lost_stop_and_a_lost_experiment_come_back(store, roll_back):
    stopped = store.experiments.stop("test", serve="b", by="test")
    store.apply(experiment("later"))
    entries = roll_back()
    assert sorted(entries) == ["later", "test"]
    assert entries["test"].history == stopped
    assert json.loads(store.database.call("HGET", Keys().plans, "test"))["serve"] == "b"


def test_a_deleted_experiment_stays_deleted(store, roll_back, monkeypatch):
    monkeypatch.setattr("trackstop.store.tallies.SETTLING", 0)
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


@pytest.mark.parametrize("loss", [("DEBUG", "RELOAD", "NOSAVE"), ("FLUSHALL",)], ids=["older", "empty"])
def test_a_consumer_that_was_out_of_touch_learns_from_the_journal_what_redis_lost(
    loss, server, store, kafka, monkeypatch
):
    """The only consumer that saw the changes is gone."""
    monkeypatch.setattr("trackstop.store.tallies.SETTLING", 0)
    store.apply(experiment("deleted"))
    server.client.save()
    absent, journal = RecoveringCatalog(Experiments(server.url), Journal(kafka)), Journal(kafka)
    witness = RecoveringCatalog(Experiments(server.url), journal)
    absent.entries()
    witness.entries()
    stopped = store.experiments.stop("test", serve="b", by="test")
    store.apply(experiment("later"))
    store.experiments.delete("deleted")
    witness.watch()
    witness.watch()
    journal.flush()
    server.client.execute_command(*loss)
    monkeypatch.setattr("trackstop.service.recovering_catalog._OUT_OF_TOUCH_SECONDS", 0)
    entries = absent.entries()
    assert sorted(entries) == ["later", "test"]
    assert entries["test"].history == stopped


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


@pytest.fixture
def consume(kafka):
    """A consumer starts on that Redis, journals what it holds, and stops. Returns the experiments."""

    def run(url, **options):
        journal = Journal(kafka)
        catalog = RecoveringCatalog(Experiments(url), journal, **options)
        catalog.watch()
        journal.flush()
        return catalog.entries()

    return run


@pytest.fixture
def delete(kafka, monkeypatch):
    """An operator deletes the experiment while a consumer runs."""
    monkeypatch.setattr("trackstop.store.tallies.free", lambda *_: ())
    monkeypatch.setattr("trackstop.store.tallies.SETTLING", 0)

    def run(url):
        journal = Journal(kafka)
        catalog = RecoveringCatalog(Experiments(url), journal)
        Experiments(url).delete("test")
        with capture_logs() as logs:
            catalog.watch()
        journal.flush()
        assert [(line["experiment"], line["cause"]) for line in logs] == [("test", "an operator deleted it")]

    return run


def test_a_store_that_comes_back_from_a_backup_keeps_what_was_restored_from_it(
    server, store, redis_url, consume
):
    stopped = store.experiments.stop("test", serve="b", by="test")
    consume(server.url)
    assert consume(redis_url, restore=True)["test"].history == stopped
    server.client.execute_command("DEBUG", "RELOAD", "NOSAVE")
    assert consume(server.url)["test"].history == stopped


def test_a_restore_is_not_asked_for_again_and_undoes_no_later_deletion(
    server, store, redis_url, consume, delete
):
    consume(server.url)
    consume(redis_url, restore=True)
    with capture_logs() as logs:
        consume(redis_url)
    assert logs == []
    delete(redis_url)
    assert consume(redis_url, restore=True) == {}
    with RedisServer() as third:
        assert consume(third.url, restore=True) == {}


def test_a_restore_takes_the_original_that_outlived_a_copy(server, store, redis_url, consume, delete):
    original = consume(server.url)["test"].history
    consume(redis_url, restore=True)
    delete(redis_url)
    consume(server.url)
    server.client.flushall()
    assert consume(server.url, restore=True)["test"].history == original


@pytest.mark.parametrize("other_stores", [0, 1])
def test_a_deletion_in_format_1_is_obeyed_only_if_no_restore_can_have_written_it(
    other_stores, server, store, kafka, consume
):
    uid = store.experiments.catalog.entry("test").uid
    producer = Producer(kafka.client_config())
    for owner in [store.database.id, "0123456789abcdef"][: 1 + other_stores]:
        producer.produce(kafka.journal_topic, b'{"format":1,"entry":null,"epochs":0}', f"{owner}/{uid}")
    assert producer.flush(60) == 0
    with capture_logs() as logs:
        assert list(consume(server.url)) == ["test"] * other_stores
    assert [line["event"] for line in logs] == ["experiment removed"] * (1 - other_stores)


@pytest.mark.parametrize("watching", [True, False], ids=["a consumer runs", "none runs"])
@pytest.mark.parametrize("lost", ["entries", "revisions", "plans", "epochs:*", "meta"])
def test_an_evicted_key_of_the_catalog_is_written_again(lost, watching, server, store, kafka, consume):
    history = store.experiments.pause("test", by="test")
    consume(server.url)
    if watching:
        experiments = Experiments(server.url)
        catalog = RecoveringCatalog(experiments, Journal(kafka))
        catalog.entries()
    assert server.client.delete(*server.client.keys("trackstop:{control}:" + lost))
    if not watching:
        experiments = Experiments(server.url)
        catalog = RecoveringCatalog(experiments, Journal(kafka))
    catalog.entries()
    experiments.catalog.mend()
    catalog.entries()
    assert Experiments(server.url).history("test") == history
    assert server.client.hexists(store.database.keys.plans, "test")
