import pytest

from tests.store.harness import START, experiment
from trackstop.model.events import Conversion, Exposure
from trackstop.store import faults


def exposures(users):
    return [Exposure("test", f"u{n}", "abc"[n % 3], START, None, 0) for n in range(users)]


def has_lost_keys(store):
    return faults.has_lost_keys(store.database, store.experiments.catalog.entry("test"))


def test_users_are_found_again_during_and_after_a_split(store, monkeypatch):
    monkeypatch.setattr(faults, "CROWDED", 0.002)  # 262 users crowd a new store.
    store.apply(experiment())
    store.fold(*exposures(600))
    before = set(store.keys("u"))
    for step, _ in enumerate(faults.sweep_some(store.database)):
        if step % 20 == 0:
            store.fold(*exposures(600 + step))
    assert len(before - set(store.keys("u"))) > 300  # Three users in four move.
    store.fold(*exposures(900), *(Conversion(f"u{n}", START, "purchase") for n in range(900)))
    counts = store.counts()
    assert (counts.users.sum(), counts.total.sum()) == (900, 900)
    assert not has_lost_keys(store)


def test_records_that_expire_are_not_taken_for_lost(store):
    store.apply(experiment())
    store.fold(*exposures(50), *(Conversion(f"stranger{n}", START, "purchase") for n in range(500)))
    list(faults.sweep_some(store.database))
    store.pass_time(27)
    store.tidy()
    assert len(store.keys("u")) <= 50
    assert not has_lost_keys(store)


@pytest.mark.parametrize("loses_a_bucket", [False, True])
def test_a_report_looks_for_lost_buckets_before_it_shows_a_verdict(loses_a_bucket, store):
    store.apply(experiment(external=True))
    buyers = [n for n in range(3_000) if n % 30 == 0 or n % 6 == 1]
    store.fold(*exposures(3_000), *(Conversion(f"u{n}", START, "purchase") for n in buyers))
    store.pass_time(7_200)
    if loses_a_bucket:
        store.database.client.delete(store.keys("u")[0])
    verdict = store.experiments.report("test").arms["b"].verdict
    assert verdict == ("undecided" if loses_a_bucket else "better")
