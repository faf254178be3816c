import pytest
from msgspec.structs import replace

from tests.service.planners import planner_of
from tests.store.harness import START, Store, experiment
from tests.support.topics import produce
from trackstop.events.mapping import load_mapping
from trackstop.kafka.journal import Journal
from trackstop.model.events import Conversion, Exposure
from trackstop.service.experiments import Experiments
from trackstop.service.rebuild import rebuild
from trackstop.service.recovering_catalog import RecoveringCatalog
from trackstop.store import cleanup
from trackstop.store.stored_experiment import Tally
from trackstop_allocator.errors import RefusedError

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
    rebuild(
        store.experiments, "test", kafka, load_mapping(None), by="test", progress=lambda _: None, **options
    )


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
    assert [deletion.tallies for deletion in cleanup.pending_deletions(store.database)] == [(dead.id,)]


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
