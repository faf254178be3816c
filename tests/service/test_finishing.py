import pytest

from tests.service.planners import Outside, planner_of
from tests.store.harness import PARTITION, START, Store, experiment
from trackstop.model.units import SECOND
from trackstop.service.planning import HOLD_SECONDS
from trackstop.store import layout, tallies
from trackstop_allocator.errors import UnavailableError


class Stopped:
    """An experiment that was stopped at START. Its last user matures 120 s later."""

    def __init__(self, store, kafka):
        self.store, self.outside = store, Outside()
        self.planning = planner_of(store, kafka, self.outside)
        store.apply(experiment())
        store.experiments.stop("test", by="test")

    def is_finished_after(self, seconds):
        self.planning.round()
        self.outside.seconds += seconds
        self.planning.round()
        return self.store.experiments.catalog.entry("test").finished_at is not None

    def go_back(self, *, offset, seconds):
        """As one shard does in a failover."""
        key = self.store.database.keys.in_shard(1, b"partitions")
        progress = layout.PROGRESS.pack(offset, START + seconds * SECOND, -1)
        self.store.database.client.hset(key, PARTITION, progress)


@pytest.fixture
def stopped(redis_url, kafka, monkeypatch):
    monkeypatch.setattr("trackstop.store.catalog.LEASE_TIME", 600 * SECOND)
    with Store(redis_url, shards=2) as store:
        yield Stopped(store, kafka)


def test_a_stopped_experiment_finishes_by_the_watermark_and_not_the_clock(stopped):
    stopped.store.now += 500 * SECOND
    assert not stopped.is_finished_after(500)
    stopped.store.pass_time(500)
    assert not stopped.is_finished_after(HOLD_SECONDS - 1)
    assert stopped.is_finished_after(1)
    assert stopped.store.experiments.catalog.entry("test").finished_at == stopped.store.now


def test_a_wrong_clock_does_not_finish_it_before_its_events_are_counted(stopped):
    stopped.store.pass_time(500, offset=6)
    stopped.outside.ends = None
    assert not stopped.is_finished_after(500)
    stopped.outside.ends = {PARTITION: 7}
    assert not stopped.is_finished_after(500)
    stopped.store.pass_time(500, offset=7)
    stopped.outside.ends = {PARTITION: 900}  # Others' traffic goes on.
    assert stopped.is_finished_after(HOLD_SECONDS)


def test_an_end_that_moves_back_is_not_waited_for(stopped):
    stopped.store.pass_time(500, offset=5)
    stopped.outside.ends = {PARTITION: 7}
    assert not stopped.is_finished_after(500)
    stopped.outside.ends = {PARTITION: 5}
    assert stopped.is_finished_after(HOLD_SECONDS)


@pytest.mark.parametrize(("offset", "seconds"), [(3, 500), (7, 100)], ids=["its offset", "its watermark"])
def test_a_shard_that_goes_back_is_replayed_first(stopped, offset, seconds):
    stopped.outside.ends = {PARTITION: 7}
    stopped.store.pass_time(500, offset=7)
    assert not stopped.is_finished_after(HOLD_SECONDS - 1)
    stopped.go_back(offset=offset, seconds=seconds)
    assert not stopped.is_finished_after(500)
    stopped.store.pass_time(500, offset=7)
    assert not stopped.is_finished_after(HOLD_SECONDS - 1)
    assert stopped.is_finished_after(1)


def test_time_in_which_redis_was_away_does_not_count(stopped, monkeypatch):
    def fail(_):
        raise UnavailableError("Redis is away")

    stopped.store.pass_time(500)
    assert not stopped.is_finished_after(HOLD_SECONDS - 1)
    with monkeypatch.context() as patch, pytest.raises(UnavailableError):
        patch.setattr(tallies, "changes", fail)
        stopped.planning.round()
    assert not stopped.is_finished_after(HOLD_SECONDS - 1)
    assert stopped.is_finished_after(1)
