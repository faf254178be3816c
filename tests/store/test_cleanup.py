from tests.store.harness import START, experiment
from trackstop.model.events import Conversion, Exposure, Identify
from trackstop.model.units import DAY, SECOND
from trackstop_allocator.common import keys
from trackstop_allocator.common.keys import Keys

PER_USER = ("u", "spill", "waiting", "a")


def visits(name, users):
    for number in range(users):
        yield Exposure(name, f"u{number}", "b", START, None, 0, f"v{number}")
        yield from (Conversion(f"u{number}", START + n * SECOND, "purchase") for n in range(number % 4))


def test_a_conversion_waits_for_its_exposure_through_lateness(store):
    store.apply(experiment())
    store.fold(Conversion("u", START, "purchase"))
    store.pass_time(20)
    store.tidy()
    store.fold(Exposure("test", "u", "a", START, None, 0))
    assert store.counts().total.sum() == 1


def test_an_old_conversion_waits_as_long_after_it_arrives(store):
    store.apply(experiment())
    store.pass_time(5_000)
    store.fold(Conversion("u", START, "purchase"))
    store.pass_time(5_020)
    store.tidy()
    store.fold(Exposure("test", "u", "a", START, None, 0))
    assert store.counts().total.sum() == 1


def test_conversions_that_no_exposure_claims_expire(store):
    store.apply(experiment())
    store.fold(*(Conversion(f"u{n}", START, "purchase") for n in range(500)))
    store.fold(*(Conversion("bot", START + n, "purchase") for n in range(1_000)))
    assert store.keys("u") and store.keys("spill")
    store.pass_time(27)
    store.tidy()
    assert store.keys(*PER_USER) == []


def test_a_link_waits_thirty_days_from_its_last_sighting_for_an_exposure(store):
    store.apply(experiment())
    store.fold(*(Identify(f"u{n}", f"v{n}", START) for n in range(300)))
    store.pass_time(29 * DAY / SECOND)
    store.tidy()
    store.fold(Identify("u1", "v1", store.now), Exposure("test", "v0", "a", store.now, None, 0))
    store.pass_time(32 * DAY / SECOND)
    store.tidy()
    assert len(store.keys("u")) == 3  # v0 with u0, and v1
    store.fold(*(Exposure("test", f"v{n}", "b", store.now, None, 0) for n in (1, 2)))
    store.fold(*(Conversion(f"u{n}", store.now, "purchase") for n in (1, 2)))
    store.fold(Conversion("u0", START + 29 * DAY, "purchase"))
    assert store.counts().total.sum(axis=(0, 2)).tolist() == [1, 1, 0]


def test_links_go_with_the_last_experiment(store):
    store.apply(experiment(), experiment("other"))
    store.fold(*(Identify(f"u{n}", f"v{n}", START) for n in range(50)), *visits("test", 20))
    store.fold(Conversion("buyer", START, "purchase", anonymous_id="device"))
    store.pass_time(1_000)
    store.finish("test")
    store.tidy()
    assert len(store.keys("u")) == 51
    store.finish("other")
    store.tidy()
    assert store.keys(*PER_USER) == []


def test_a_finished_experiment_frees_its_users_and_keeps_its_counts(store):
    store.apply(experiment(family="poisson"))
    stale = store.experiments.catalog.entries()
    store.fold(*visits("test", 200))
    user = keys.hash_user("u1")
    store.database.call(
        "HSET", Keys().assignment(store.experiments.catalog.entry("test").uid, user, 1), "u", "x"
    )
    store.pass_time(1_000)
    store.finish("test")
    store.tidy()
    store.fold(Exposure("test", "straggler", "a", START, None, 0), entries=stale)
    assert store.keys(*PER_USER) == []
    assert (store.counts().mature_users.sum(), store.counts().mature_total.sum()) == (200, 300)


def test_deleting_one_experiment_leaves_another_on_the_same_users_whole(store, monkeypatch):
    monkeypatch.setattr("trackstop.store.tallies.SETTLING", 0)
    store.apply(experiment("gone", family="poisson"), experiment("kept", family="poisson"))
    store.fold(*visits("gone", 200), *visits("kept", 100))
    store.pass_time(1_000)
    store.experiments.delete("gone")
    store.fold(*visits("kept", 100))
    assert (store.counts("kept").users.sum(), store.counts("kept").total.sum()) == (100, 150)
    store.experiments.delete("kept")
    assert store.keys(*PER_USER, "rows", "index", "stamps", "details", "entries", "epochs", "plans") == []
    of_the_whole_shard = {b"watched", b"latest_drop", b"drop_before_slots"}
    assert set(store.database.call("HKEYS", *store.keys("notes"))) == of_the_whole_shard


def test_an_assignment_stored_after_a_delete_is_swept_later(store, monkeypatch):
    monkeypatch.setattr("trackstop.store.tallies.SETTLING", 0)
    store.apply(experiment())
    key = Keys().assignment(store.experiments.catalog.entry("test").uid, keys.hash_user("u"), 1)
    store.experiments.delete("test")
    store.database.call("HSET", key, "u", "x")
    store.pass_time(60)
    store.tidy()
    assert store.keys("a", "deletions") == []
