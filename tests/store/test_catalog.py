import json

import pytest
from msgspec.structs import replace

from tests.store.harness import PARTITION, START, Store, experiment
from tests.support.redis_servers import RedisServer
from trackstop.model.events import Exposure
from trackstop.planner import lifecycle
from trackstop.service.experiments import Experiments
from trackstop.store import layout
from trackstop.store.catalog import ConflictError, Lease, LeaseLostError
from trackstop.store.database import RolledBackError
from trackstop.store.layout import StoreKeys
from trackstop.store.writer import Progress
from trackstop_allocator.common.keys import Keys
from trackstop_allocator.errors import NewerFormatError


def paused(entry):
    return replace(entry, history=lifecycle.pause(entry.history, now=START, by="test"))


def test_of_two_changes_to_one_state_only_the_first_is_published(store):
    store.apply(experiment())
    entry = store.experiments.catalog.entry("test")
    store.experiments.stop("test", serve="b", by="test")
    with pytest.raises(ConflictError):
        store.experiments.catalog.commit(entry, paused(entry))
    plan = json.loads(store.database.call("HGET", Keys().plans, "test"))
    assert (plan["epoch"], plan["state"], plan["serve"]) == (1, "stopped", "b")


def test_a_planner_that_lost_its_lease_is_fenced_off(store):
    store.apply(experiment())
    old, new, entry = Lease(store.database), Lease(store.database), store.experiments.catalog.entry("test")
    assert (old.hold(), new.hold()) == (True, False)
    store.database.call("DEL", StoreKeys().lease)
    assert new.hold()
    with pytest.raises(LeaseLostError):
        store.experiments.catalog.commit(entry, paused(entry), lease=old.token)
    assert not store.experiments.report_store.post(entry, store.experiments.report("test"), START, old)
    old.release()
    assert store.experiments.report_store.post(entry, store.experiments.report("test"), START, new)


def test_another_process_sees_each_change_whatever_the_name(store, any_redis_url):
    name, other = "a}{b:\r\n试", Experiments(any_redis_url)
    store.apply(experiment(name))
    for change in (store.experiments.pause, store.experiments.resume, store.experiments.stop):
        assert other.catalog.entries()[name] == store.experiments.catalog.entry(name)
        change(name, by="test")
    assert [epoch.number for epoch in other.history(name).epochs] == [0, 1, 2, 3]


def test_a_newer_format_is_refused_and_left_alone(store, any_redis_url):
    store.database.call("HSET", StoreKeys().meta, "format", layout.FORMAT + 1)
    for attempt in (lambda: Experiments(any_redis_url), store.experiments.names):
        with pytest.raises(NewerFormatError, match="upgrade trackstop"):
            attempt()
    assert int(store.database.call("HGET", StoreKeys().meta, "format")) == layout.FORMAT + 1


def test_offsets_are_not_stored_over_data_that_redis_has_lost():
    with RedisServer("--enable-debug-command", "local") as server, Store(server.url) as store:
        store.apply(experiment())
        server.client.save()
        store.fold(Exposure("test", "u", "a", START, None, 0))
        server.client.execute_command("DEBUG", "RELOAD", "NOSAVE")  # Older data, on the same connections.
        store.writer.advance({PARTITION: Progress(1, START)})
        with pytest.raises(RolledBackError):
            store.writer.wait()
        with Store(server.url) as again:
            assert again.writer.resume()[PARTITION].offset == 0
