"""A restart, and a ship to a part: in the store, through a rebuild, and when Redis goes back."""

import json

import pytest
from msgspec.structs import replace

from tests.store.harness import START, Store, experiment
from tests.support.topics import produce
from trackstop.events.mapping import load_mapping
from trackstop.kafka.journal import Journal
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import SECOND, to_iso
from trackstop.planner.lifecycle import KEPT_REPORTS
from trackstop.service.experiments import Experiments
from trackstop.service.rebuild import rebuild
from trackstop.service.recovering_catalog import RecoveringCatalog
from trackstop.store import tallies
from trackstop_allocator.common.keys import Keys
from trackstop_allocator.errors import InvalidInputError, RefusedError, UnknownExperimentError

RESTART = START + 10 * SECOND


@pytest.fixture
def store(server, monkeypatch):
    """A first run with two users, ten seconds old, and a snapshot of it."""
    monkeypatch.setattr("trackstop.store.tallies.SETTLING", 0)
    with Store(server.url) as opened:
        opened.apply(experiment())
        opened.fold(*(Exposure("test", user, "b", START, None, 0) for user in "uv"))
        opened.pass_time(10)
        server.client.save()
        yield opened


def restart(store, name="test", **options):
    return store.experiments.restart(name, by="test", **options)


def plan(store):
    return json.loads(store.database.call("HGET", Keys().plans, "test"))


def actions(history):
    return [change.action for change in history.trail]


def test_a_restart_keeps_the_report_and_begins_with_no_users_and_every_arm(store):
    store.experiments.disable("test", "b", by="test")
    old = plan(store)
    history = restart(store)
    first, second = (store.experiments.report("test", run=run) for run in (1, 2))
    assert (first.run, first.state, first.users, first.serving) == (1, "stopped", 2, None)
    assert (second.run, second.state, second.users) == (2, "running", 0)
    assert (first.arms["b"].disabled, second.arms["b"].disabled) == (True, False)
    assert (plan(store)["uid"] != old["uid"], plan(store)["epoch"]) == (True, old["epoch"] + 1)
    assert plan(store)["run"] == {"first_uid": old["uid"], "number": 2}
    assert actions(history) == ["start", "disable", "restart"]
    for run in (0, 3):
        with pytest.raises(InvalidInputError, match=f"no run {run}"):
            store.experiments.report("test", run=run)


def test_no_exposure_of_the_old_run_counts_in_the_new_one_even_after_a_rebuild(store, kafka):
    epoch = restart(store).epochs[0].number
    dated = {
        "early": (RESTART - 1, epoch),
        "early with no epoch": (RESTART - 1, None),
        "from a sidecar that was cut off": (RESTART + 1, epoch - 1),
        "u": (RESTART, epoch),
        "with no epoch": (RESTART, None),
    }
    store.fold(*(Exposure("test", user, "a", ts, None, number) for user, (ts, number) in dated.items()))
    assert (store.counts().epochs.tolist(), store.counts().users.sum(axis=(0, 2)).tolist()) == (
        [epoch],
        [2, 0, 0],
    )
    seen = {"type": "exposure", "experiment": "test", "arm": "a"}
    produce(kafka, [seen | {"user": user, "ts": ts, "epoch": number} for user, (ts, number) in dated.items()])
    store.pass_time(20)
    options = {"by": "test", "since": START - SECOND, "progress": lambda _: None}
    assert rebuild(store.experiments, "test", kafka, load_mapping(None), **options) == RESTART
    assert store.counts().users.sum() == 2


def test_a_rebuild_of_the_old_run_does_not_end_in_the_new_one(store, kafka):
    produce(kafka, [{"type": "exposure", "experiment": "test", "user": "u", "arm": "a", "ts": START}])

    def meanwhile(_):
        if store.experiments.history("test").run == 1:
            restart(store)

    with pytest.raises(RefusedError, match="began a new run"):
        rebuild(
            store.experiments, "test", kafka, load_mapping(None), by="t", partial=True, progress=meanwhile
        )
    assert store.counts().users.sum() == 0


def test_the_old_runs_data_is_freed_and_its_report_goes_only_with_a_delete(store):
    store.fold(Conversion("u", START, "purchase"))
    store.database.call("HSET", Keys().assignment(plan(store)["uid"], 7, store.database.shards), "u", "b")
    restart(store)
    store.pass_time(1_000)
    store.tidy()
    assert store.keys("u", "a", "rows") == []
    assert len(store.keys("epochs")) == 1
    assert store.experiments.report("test", run=1).conversions.counted == 1
    store.experiments.delete("test")
    with pytest.raises(UnknownExperimentError):
        store.experiments.report("test", run=1)
    assert store.experiments.apply(experiment(), by="test").run == 1


def test_a_finished_ship_to_a_part_can_be_restarted_paused_and_asked_another_question(store):
    store.experiments.stop("test", serve="b", traffic="25%", by="test")
    store.finish("test")
    frozen = store.experiments.report("test")
    history = restart(store, paused=True)
    assert (history.state, history.serve, history.serve_traffic) == ("paused", None, 1)
    assert store.experiments.report("test", run=1) == frozen
    store.apply(experiment(delta=0.2))
    store.experiments.resume("test", by="test")
    store.fold(Exposure("test", "u", "a", RESTART))
    assert store.counts().users.sum() == 1


def test_a_restart_is_refused_past_the_deadline_or_on_a_range_that_was_taken(store):
    layer = {"name": "home", "range": [0, 0.5]}
    store.apply(experiment("first", layer=layer), experiment("late", deadline=to_iso(RESTART)))
    store.experiments.stop("first", by="test")
    store.apply(experiment("second", layer=layer))
    for name, cause in (("first", "overlaps 'second'"), ("late", "deadline")):
        with pytest.raises(RefusedError, match=cause):
            restart(store, name)
    assert restart(store, "second").run == 2


def test_only_the_latest_reports_are_kept_but_the_whole_trail(store):
    for _ in range(KEPT_REPORTS + 1):
        history = restart(store)
    assert (store.experiments.report("test", run=2).run, len(history.trail)) == (2, KEPT_REPORTS + 2)
    with pytest.raises(InvalidInputError, match="is gone"):
        store.experiments.report("test", run=1)


def test_a_restart_whose_answer_was_lost_happens_once(store, monkeypatch):
    commit = store.experiments.catalog.commit
    sent_twice = lambda *given, **named: [commit(*given, **named) for _ in range(2)]  # noqa: E731
    monkeypatch.setattr(store.experiments.catalog, "commit", sent_twice)
    assert restart(store).run == 2


def test_each_step_of_a_ship_is_an_epoch_and_a_line_of_the_trail(store):
    steps = [("b", "25%"), ("b", 0.25), (None, None), ("b", "0.5"), ("b", "0%"), ("a", "10%"), ("c", None)]
    for serve, traffic in [*steps, ("c", "1%")]:
        store.experiments.stop("test", serve=serve, traffic=traffic, by="test")
    assert store.experiments.report("test").serving_traffic == 0.01
    history = store.experiments.disable("test", "c", by="test")
    served = [(change.serve, change.traffic) for change in history.changes[1:]]
    assert served == [("b", 0.25), ("b", 0.5), ("a", 1), ("c", 1), ("c", 0.01), ("a", 1)]
    assert (len(history.epochs), history.serve_traffic, history.final_report.serving_traffic) == (7, 1, 1)


@pytest.mark.parametrize(
    ("serve", "traffic"), [("b", "25"), ("b", "-1%"), ("b", "half"), ("b", ""), ("b", "nan"), (None, "25%")]
)
def test_a_bad_part_stops_nothing(store, serve, traffic):
    with pytest.raises(InvalidInputError, match=r"^traffic: "):
        store.experiments.stop("test", serve=serve, traffic=traffic, by="test")
    assert store.experiments.history("test").state == "running"


@pytest.fixture
def roll_back(roll_back, store):
    """A second passes after the loss."""

    def run(meanwhile=lambda: None):
        def later():
            store.now += SECOND
            meanwhile()

        return roll_back(later)

    return run


def test_a_lost_restart_comes_back_and_the_old_run_is_freed_again(store, roll_back):
    old = store.experiments.catalog.entry("test")
    history = restart(store)
    entry = roll_back()["test"]
    assert (entry.history, plan(store)["uid"]) == (history, entry.uid)
    assert [deletion.uid for deletion in tallies.pending_deletions(store.database)] == [old.uid]


def test_an_order_to_a_redis_that_went_back_holds_for_the_new_run(server, store, roll_back):
    store.experiments.disable("test", "b", by="test")
    server.client.save()
    kept = restart(store).earlier_reports

    def meanwhile():
        store.experiments.disable("test", "c", by="test", reason="broken")
        store.experiments.stop("test", serve="a", by="test")

    history = roll_back(meanwhile)["test"].history
    assert (history.run, history.state, history.disabled) == (2, "stopped", ("c",))
    assert (history.earlier_reports, history.final_report.run) == (kept, 2)
    assert actions(history) == ["start", "disable", "restart", "disable", "stop"]


def test_a_second_restart_of_a_redis_that_went_back_loses_no_report(store, roll_back):
    restart(store)
    store.fold(Exposure("test", "w", "a", RESTART))
    stopped = store.experiments.stop("test", serve="b", by="test")
    history = roll_back(lambda: restart(store))["test"].history
    assert (history.run, history.state, history.serve) == (3, "running", None)
    assert history.earlier_reports == (*stopped.earlier_reports, stopped.final_report)


def test_a_delete_of_either_run_holds(store, roll_back):
    restart(store)
    assert roll_back(lambda: store.experiments.delete("test")) == {}


def test_a_delete_of_a_run_that_no_consumer_saw_holds(store, roll_back):
    restart(store)
    store.experiments.delete("test")
    assert roll_back() == {}


def test_a_part_outlives_a_merge(store, roll_back):
    store.experiments.pause("test", by="test")
    entries = roll_back(lambda: store.experiments.stop("test", serve="b", traffic="5%", by="test"))
    assert (entries["test"].history.serve, entries["test"].history.serve_traffic) == ("b", 0.05)


def test_a_restore_brings_back_only_the_last_run_even_if_the_first_was_written_later(server, store, kafka):
    old, history = store.experiments.catalog.entry("test"), restart(store)
    journal = Journal(kafka)
    RecoveringCatalog(store.experiments, journal).watch()
    journal.write([replace(old, stamp="from a consumer that was frozen")])
    journal.flush()
    server.client.flushall()
    restored = RecoveringCatalog(Experiments(server.url), Journal(kafka), restore=True)
    assert restored.entries()["test"].history == history
