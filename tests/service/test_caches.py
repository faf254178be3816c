"""Caches, skipped work and work in flight never show or store what is out of date."""

from contextlib import closing

import pytest
from msgspec.structs import replace

from tests.service.planners import planner_of
from tests.store.harness import PARTITION, Store, experiment
from trackstop.events.decoding import Decoder
from trackstop.events.mapping import TopicMapping
from trackstop.ingest.pipeline import Pipeline
from trackstop.model.units import SECOND
from trackstop.store import partitions
from trackstop.store.catalog import Catalog, Lease, with_epochs
from trackstop.store.database import read_ahead
from trackstop.store.writer import Progress


@pytest.fixture
def store(redis_url):
    with Store(redis_url) as opened:
        opened.apply(experiment())
        yield opened


def test_epochs_that_were_replaced_are_read_again_from_the_first(store):
    writer, reader = store.experiments.catalog, Catalog(store.database)
    first = writer.entry("test").history.epochs[0]
    for users in (1, 2):
        epochs, old = tuple(replace(first, number=n, users=users) for n in range(3)), writer.entry("test")
        writer.commit(old, with_epochs(old, epochs))
        assert reader.entry("test").history.epochs == epochs


def test_a_later_posting_replaces_the_one_that_was_read(store):
    reports, lease = store.experiments.report_store, Lease(store.database)
    entry, report = store.experiments.catalog.entry("test"), store.experiments.report("test")
    for users in (1, 2):
        assert lease.hold()
        assert reports.post(entry, replace(report, users=users), store.now, lease)
        assert reports.postings()["test"].report.users == users


def test_with_no_planner_the_overview_shows_a_change_within_the_same_instant(store):
    assert store.experiments.overview()[0].report.state == "running"
    store.experiments.pause("test", by="test")
    assert store.experiments.overview()[0].report.state == "paused"


def test_a_reply_that_is_still_to_come_after_an_early_stop_reaches_no_other_caller(store):
    groups = [[("ECHO", "first")], [("BLPOP", "nothing", 1)], [("ECHO", "third")]]
    with closing(read_ahead(store.database, groups)) as replies:
        assert next(replies) == [b"first"]
    assert store.database.call("ECHO", "mine") == b"mine"


def test_a_loss_of_events_is_planned_for_though_no_count_has_changed(store, kafka, monkeypatch):
    monkeypatch.setattr("trackstop.store.catalog.LEASE_TIME", 600 * SECOND)
    planning = planner_of(store, kafka)
    assert [planning.round(), planning.round()] == [1, 0]
    partitions.record_loss(store.database, "gap", partitions.Loss(store.now + 1, store.now, "Some are lost."))
    assert planning.round() == 1
    assert "lost_events" in {warning.kind for warning in store.experiments.overview()[0].report.warnings}


def test_the_offsets_of_a_batch_in_flight_wait_as_its_linked_events_are_not_handed_over_yet(store):
    decoder, entries = Decoder(TopicMapping()), store.experiments.catalog.entries
    pipeline, stored = Pipeline(store.writer, decoder, entries, lambda: store.now), []
    for offset in (1, 2, 3):
        pipeline.fold({PARTITION: Progress(offset, store.now)}, in_backlog=True)
        stored.append(store.writer.resume()[PARTITION].offset)
    assert stored == [0, 0, 1]
