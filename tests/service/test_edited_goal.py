import pytest

from tests.store.harness import START, Store, experiment
from tests.support.topics import produce
from trackstop.events.mapping import load_mapping
from trackstop.kafka.journal import Journal
from trackstop.model.events import Conversion, Exposure
from trackstop.service.experiments import Experiments
from trackstop.service.rebuild import rebuild
from trackstop.service.recovering_catalog import RecoveringCatalog

SEEN = {"type": "exposure", "experiment": "test", "user": "u", "arm": "a", "epoch": 0, "ts": START}
BOUGHT = {"type": "conversion", "metric": "purchase", "user": "u", "ts": START}


@pytest.mark.parametrize("redis_loses_the_edit", [False, True])
def test_a_rebuild_counts_the_earlier_users_by_the_corrected_goal(server, kafka, redis_loses_the_edit):
    with Store(server.url) as store:
        store.apply(experiment(metric={"name": "purchse"}))
        store.fold(Exposure("test", "u", "a", START, None, 0), Conversion("u", START, "purchase"))
        store.pass_time(1_000)
        server.client.save()
        store.apply(experiment())
        if redis_loses_the_edit:
            catalog = RecoveringCatalog(Experiments(server.url), Journal(kafka))
            catalog.entries()
            server.client.execute_command("DEBUG", "RELOAD", "NOSAVE")
            catalog.entries()
        assert store.counts().is_at_fault
        produce(kafka, [SEEN, BOUGHT])
        rebuild(store.experiments, "test", kafka, load_mapping(None), by="test", progress=lambda _: None)
        counts = store.counts()
        assert (counts.mature_users.sum(), counts.mature_total.sum(), counts.faults) == (1, 1, ())
