import json
import random

import numpy as np
import pytest
from msgspec.structs import replace

from tests.service.planners import planner_of
from tests.store.harness import START, Store, experiment
from tests.support.topics import produce
from trackstop.events.mapping import load_mapping
from trackstop.files.analysis import analyze
from trackstop.inference.periods import join_minutes
from trackstop.kafka.journal import Journal
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import DAY, HOUR, MINUTE, SECOND
from trackstop.service.experiments import Experiments
from trackstop.service.rebuild import rebuild
from trackstop.service.recovering_catalog import RecoveringCatalog
from trackstop.store import tallies
from trackstop.store.stored_experiment import Tally
from trackstop_allocator.errors import InvalidInputError, RefusedError

SEEN = {"type": "exposure", "experiment": "test", "user": "u", "arm": "a", "epoch": 0, "ts": START}
BOUGHT = {"type": "conversion", "metric": "purchase", "user": "u", "ts": START}


@pytest.fixture
def store(server):
    """One mature user, whose two purchases were read with wrong values."""
    with Store(server.url) as opened:
        opened.apply(experiment(family="gaussian"))
        opened.fold(Exposure("test", "u", "a", START, None, 0))
        opened.fold(
            Conversion("u", START, "purchase", value=1990), Conversion("u", START, "purchase", id="7")
        )
        opened.pass_time(1_000)
        yield opened


def run(store, kafka, **options):
    options.setdefault("progress", lambda _: None)
    return rebuild(store.experiments, "test", kafka, load_mapping(None), by="test", **options)


def test_a_rebuild_forgets_wrong_values_keeps_users_mature_and_goes_on_counting(store, kafka):
    produce(kafka, [SEEN, BOUGHT | {"value": 19.5}, BOUGHT | {"value": 5, "id": "7"}])
    run(store, kafka)
    assert (store.counts().mature_users.sum(), store.counts().mature_total.sum()) == (1, 24.5)
    store.fold(
        Conversion("u", START, "purchase", value=5, id="7"), Conversion("u", START, "purchase", value=1)
    )
    assert store.counts().mature_total.sum() == 25.5


@pytest.mark.parametrize(("left", "found"), [([], "0 users"), ([SEEN], "1 users and no conversions")])
def test_good_counts_are_not_replaced_by_what_little_the_topics_hold(store, kafka, left, found):
    produce(kafka, left)
    with pytest.raises(RefusedError, match=found):
        run(store, kafka)
    assert (store.counts().total.sum(), store.experiments.catalog.entry("test").recount) == (1990, None)
    run(store, kafka, partial=True)
    assert (store.counts().users.sum(), store.counts().total.sum()) == (len(left), 0)


def test_a_rebuild_that_died_is_given_up(store, kafka):
    entry = store.experiments.catalog.entry("test")
    dead = Tally.new(entry.experiment, store.now, generation=1)
    store.experiments.catalog.commit(entry, replace(entry, recount=dead))
    planner_of(store, kafka).round()
    assert store.experiments.catalog.entry("test").recount is None
    assert [deletion.tallies for deletion in tallies.pending_deletions(store.database)] == [(dead.id,)]


def test_a_rebuild_that_redis_lost_is_asked_for_again(server, store, kafka):
    produce(kafka, [SEEN, BOUGHT | {"value": 19.5}])
    server.client.save()
    run(store, kafka)
    catalog = RecoveringCatalog(Experiments(server.url), Journal(kafka))
    catalog.entries()
    server.client.execute_command("DEBUG", "RELOAD", "NOSAVE")
    catalog.entries()
    assert any(
        "trackstop rebuild" in warning.message for warning in store.experiments.report("test").warnings
    )


def seen(user, seconds, arm="a"):
    return SEEN | {"user": user, "arm": arm, "ts": START + round(seconds * SECOND)}


def bought(user, seconds):
    return BOUGHT | {"user": user, "ts": START + round(seconds * SECOND), "value": 1}


OLD_RUN = [seen("old", 1), seen("both", 1, "b"), seen("x", 2, "dropped"), bought("old", 2), bought("both", 2)]
NEW_RUN = [seen("both", 2_001), seen("new", 2_001), bought("new", 2_002)]


@pytest.fixture
def deleted(store, monkeypatch):
    """The store 2,000 seconds on, and a function that deletes its experiment."""
    monkeypatch.setattr(tallies, "SETTLING", 0)
    store.pass_time(2_000)
    return lambda: store.experiments.delete("test")


def assert_new_run_alone(store):
    counts = store.counts()
    assert (counts.users.sum(axis=(0, 2)).tolist(), counts.total.sum()) == ([2, 0, 0], 1)
    assert (counts.users_in_two_arms, counts.conversions.no_exposure, counts.rejected) == (0, 0, {})
    assert counts.conversions.before_exposure == 0


@pytest.mark.parametrize("applied_by", ["this release", "0.2"])
def test_a_rebuild_leaves_out_the_deleted_run_of_the_name(store, kafka, deleted, applied_by):
    deleted()
    assert "--since" in store.experiments.preview(experiment()).notes[0]
    store.apply(experiment())
    if applied_by == "0.2":
        entry = store.experiments.catalog.entry("test")
        store.experiments.catalog.commit(entry, replace(entry, tally=replace(entry.tally, counts_from=0)))
    produce(kafka, OLD_RUN + NEW_RUN)
    store.pass_time(3_000)
    assert run(store, kafka) == START + 2_000 * SECOND
    assert_new_run_alone(store)


def test_stragglers_of_the_deleted_run_do_not_count_live(store, deleted):
    deleted()
    store.apply(experiment())
    read = store.fold(
        Exposure("test", "first", "a", store.now - 1, None, 0),
        Exposure("test", "u", "dropped", store.now - 1, None, 0),
        Exposure("test", "u", "a", store.now, None, 0),
        Exposure("test", "after_one_in_its_cell", "a", store.now - 1, None, 0),
    )
    assert (store.counts().users.sum(), read.skipped, read.rejected) == (1, 3, [])


@pytest.mark.parametrize("applied", ["before the loss", "after the loss"])
@pytest.mark.parametrize("consumer", ["the same", "a new one"])
def test_the_deleted_run_stays_out_when_redis_is_restored(server, store, kafka, deleted, applied, consumer):
    journal = Journal(kafka)
    catalog = RecoveringCatalog(Experiments(server.url), journal)
    catalog.watch()
    deleted()
    if applied == "before the loss":
        store.apply(experiment())
    catalog.watch()
    journal.flush()
    server.client.flushall()
    if consumer == "a new one":
        catalog = RecoveringCatalog(Experiments(server.url), Journal(kafka), restore=True)
    catalog.watch()
    produce(kafka, OLD_RUN + NEW_RUN)
    with Store(server.url) as restored:
        restored.pass_time(2_000)
        restored.apply(experiment())
        restored.pass_time(3_000)
        run(restored, kafka)
        assert_new_run_alone(restored)


def test_since_moves_the_start_either_way_and_later_rebuilds_keep_it(store, kafka):
    produce(kafka, OLD_RUN + NEW_RUN)
    store.pass_time(3_000)
    assert run(store, kafka) == 0
    assert store.counts().users.sum() == 3
    for options in ({"since": START + 2_001 * SECOND}, {}):
        run(store, kafka, **options)
        assert_new_run_alone(store)
    with pytest.raises(RefusedError, match=r"0 users.*--since"):
        run(store, kafka, since=START + 2_500 * SECOND)
    with pytest.raises(InvalidInputError, match="future"):
        run(store, kafka, since=store.now + 1)
    run(store, kafka, since=0)
    assert store.counts().users.sum() == 3


@pytest.mark.parametrize("has_watermark", [True, False])
def test_a_rebuild_does_not_hold_the_old_conversions_of_strangers(server, kafka, has_watermark):
    strangers, held = 30_000, []
    recent = bought("exposed_later", 999)
    produce(kafka, [bought("u", 1), recent, *(bought(f"s{n}", n / 100) for n in range(strangers)), SEEN])
    with Store(server.url) as store:
        store.apply(experiment())
        store.pass_time(1_000) if has_watermark else None
        store.now = START + 1_000 * SECOND

        def records():
            return int(
                store.database.call("HGET", store.database.keys.in_shard(0, b"buckets"), "records") or 0
            )

        run(store, kafka, progress=lambda _: held.append(records()))
        assert max(held) <= 3 * 4_096
        assert records() == 2
        store.fold(Exposure("test", "exposed_later", "a", recent["ts"], None, 0))
        assert (store.counts().total.sum(), store.counts().conversions.no_exposure) == (2, strangers)


def test_an_external_experiment_is_rebuilt_by_period_and_as_analyze_counts_it(server, kafka, tmp_path):
    """A user a minute for six days, and a busy hour whose split changes after 20 minutes."""
    item, rng, hours = experiment(external=True), random.Random(0), 6 * 24
    first = START - START % HOUR - 7 * DAY
    visits = [(first + minute * MINUTE, rng.choice("abc")) for minute in range(60 * hours)]
    visits += [(first + second * SECOND, "a" if second < 1_200 else "b") for second in range(3_600)]
    events = []
    for user, (ts, arm) in enumerate(visits):
        events.append({"type": "exposure", "experiment": "test", "user": f"u{user}", "arm": arm, "ts": ts})
        events += [BOUGHT | {"user": f"u{user}", "ts": ts + 1}] * (rng.random() < 0.3)
    rng.shuffle(events)
    produce(kafka, events)
    log = tmp_path / "events.jsonl"
    log.write_text("".join(json.dumps(event) + "\n" for event in events))
    with Store(server.url) as store:
        store.apply(item)
        store.pass_time(0)
        run(store, kafka)
        # Each hour has a row of arrivals and one for each period.
        assert store.database.call("HLEN", store.database.keys.in_shard(0, b"rows")) <= 2 * hours + 5
        live, offline = join_minutes(store.counts()), join_minutes(analyze(item, log, now=START).counts)
        assert len(offline.epochs) > hours
        assert np.array_equal(live.epochs, offline.epochs)
        assert np.array_equal(live.mature_users, offline.mature_users)
        assert np.array_equal(live.mature_total, offline.mature_total)
        store.fold(Exposure("test", "straggler", "a", first + 90 * MINUTE, None, None))
        assert len(store.counts().epochs) == len(offline.epochs)


def test_a_verdict_on_dropped_conversions_is_judged_again_after_a_rebuild(server, kafka):
    """10% against 20% buy, but only every tenth purchase was counted."""
    users = [(f"u{number}", "ab"[number % 2]) for number in range(2_000)]
    buyers = [user for number, (user, arm) in enumerate(users) if number // 2 % 10 < (1 if arm == "a" else 2)]
    with Store(server.url) as store:
        store.apply(experiment(arms=["a", "b"], margin=0.05, power=0.8))
        store.fold(*(Exposure("test", user, arm, START, None, 0) for user, arm in users))
        store.fold(*(Conversion(user, START, "purchase") for user in buyers[::10]))
        store.pass_time(1_000)
        assert store.experiments.report("test").arms["b"].verdict == "no_gain"
        produce(kafka, [SEEN | {"user": user, "arm": arm} for user, arm in users])
        produce(kafka, [BOUGHT | {"user": user} for user in buyers])
        run(store, kafka)
        assert store.experiments.report("test").decision.action == "ship"
        assert any("withdrawn" in change.reason for change in store.experiments.history("test").changes)
