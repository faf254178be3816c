import pytest

from tests.store.harness import PARTITION, START, experiment
from trackstop.model.counts import minute_epoch
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import HOUR, SECOND
from trackstop.store import partitions, tallies
from trackstop.store.writer import Progress
from trackstop_allocator.common import keys
from trackstop_allocator.common.keys import Keys
from trackstop_allocator.errors import UnavailableError


def seen(user, seconds, arm="a", epoch=0):
    return Exposure("test", user, arm, START + round(seconds * SECOND), None, epoch)


def bought(user, seconds):
    return Conversion(user, START + round(seconds * SECOND), "purchase")


def test_a_user_matures_once_window_and_lateness_have_passed_and_soon_after(store):
    store.apply(experiment())
    store.fold(seen("u", 1), bought("u", 2))
    store.pass_time(121)
    counts = store.counts()
    assert (counts.users.sum(), counts.total.sum(), counts.mature_users.sum()) == (1, 1, 0)
    store.pass_time(124)
    assert (store.counts().mature_users.sum(), store.counts().mature_total.sum()) == (1, 1)


@pytest.mark.parametrize(("window", "lateness"), [(1, 1), (60, 19), (100, 61), (3_600, 600), (604_800, 600)])
@pytest.mark.parametrize("backfilled", [False, True])
def test_maturity_comes_within_five_seconds_or_five_percent(store, window, lateness, backfilled):
    """2.5 s of that are left for the watermark to follow the clock on an idle partition."""
    store.apply(experiment(window=f"{window}s", lateness=f"{lateness}s"))
    wait, at = window + lateness, 0.0
    for number in range(12):
        at = round(at + 2 * wait + 10.37, 2)
        store.pass_time(at)
        store.fold(seen(f"u{number}", -2 * wait if backfilled else at))
        due = at + (lateness if backfilled else wait)
        store.pass_time(due)
        assert store.counts().mature_users.sum() == number
        store.pass_time(due + max(5, wait / 20) - 2.5)
        assert store.counts().mature_users.sum() == number + 1


def test_both_ends_of_the_window_count_and_nothing_beyond(store):
    store.apply(experiment(family="poisson"))
    store.fold(seen("u", 1), *(bought("u", at) for at in (0.999999, 1, 101, 101.000001)))
    assert store.counts().total.sum() == 2


def test_a_backfilled_exposure_waits_for_its_conversions(store):
    store.apply(experiment())
    store.pass_time(1_000)
    store.fold(seen("u", 1))
    store.pass_time(1_020)
    assert store.counts().mature_users.sum() == 0
    store.pass_time(1_023)
    assert store.counts().mature_users.sum() == 1


def test_late_events_still_count_after_compaction_and_are_reported_as_late(store):
    store.apply(experiment())
    store.fold(seen("u", 10), seen("v", 10))
    store.pass_time(1_000)
    store.compact()
    store.fold(bought("u", 20), seen("v", 5, "b"), bought("u", 20))
    store.pass_time(1_030)
    counts = store.counts()
    assert counts.mature_users[0, :, 0].tolist() == [1, 1, 0]
    assert counts.mature_total[0, :, 0].tolist() == [1, 0, 0]
    assert store.writer.outcomes == {"counted": 2, "late": 2, "duplicate": 1}


def test_a_new_partition_holds_the_watermark_where_it_is(store):
    store.pass_time(10)
    partitions.declare(store.database, [PARTITION, "events 1 id"])
    store.pass_time(500)
    assert tallies.watermark(store.database) == START + 10 * SECOND


def test_a_stale_consumer_cannot_move_progress_back(store):
    store.pass_time(10, offset=50)
    store.writer.advance({PARTITION: Progress(20, START)})
    assert store.writer.resume()[PARTITION].offset == 50
    assert tallies.watermark(store.database) == START + 10 * SECOND


def test_a_consumer_whose_partition_was_dropped_is_told(store):
    partitions.declare(store.database, ["other 0 id"], [PARTITION])
    with pytest.raises(UnavailableError, match="another consumer dropped the partition events 0 id"):
        store.pass_time(10)


def test_rejections_are_counted_once_through_a_replay(store):
    store.apply(experiment())
    store.fold()
    where = (PARTITION, store.experiments.catalog.entry("test").tally.id, "unknown_arm")
    store.writer.advance({PARTITION: Progress(5, 0)}, {where: [1, 4]})
    store.writer.advance({PARTITION: Progress(9, 0)}, {where: [1, 4, 5]})
    store.writer.wait()
    assert store.counts().rejected == {"unknown_arm": 3}


def test_an_exposure_with_no_epoch_takes_its_assignments_and_then_the_one_in_force(store):
    store.apply(experiment())
    for seconds, change in ((10, store.experiments.pause), (20, store.experiments.resume)):
        store.now = START + seconds * SECOND
        change("test", by="test")
    assigned, uid = keys.hash_user("assigned"), store.experiments.catalog.entry("test").uid
    key = Keys().assignment(uid, assigned, store.database.shards)
    store.database.call("HSET", key, keys.user_field(assigned), keys.ASSIGNMENT.pack(1, 0, 0))
    store.fold(seen("assigned", 25, "b", None), seen("early", -5, "a", None), seen("new", 25, "c", None))
    counts = store.counts()
    assert counts.epochs.tolist() == [0, 2]
    assert counts.users[:, :, 0].tolist() == [[1, 1, 0], [0, 0, 1]]


def test_an_external_experiments_epochs_are_minutes(store):
    store.apply(experiment(external=True))
    store.fold(seen("u", 0, epoch=None), seen("v", 60, epoch=None))
    assert store.counts().epochs.tolist() == [minute_epoch(START), minute_epoch(START) + 1]


def test_arrivals_are_complete_only_up_to_the_first_immature_user(store):
    store.apply(experiment())
    store.fold(seen("u", 0))
    store.pass_time(5 * 3_600)
    store.fold(seen("backfilled", 2 * 3_600))
    arrivals = store.counts().arrivals
    assert arrivals.slices.tolist() == [START // HOUR]
    assert arrivals.complete_until == (START // HOUR + 2) * HOUR


def test_an_arm_can_be_added_to_stored_rows(store):
    store.apply(experiment())
    store.fold(seen("u", 0, "c"))
    store.apply(experiment(arms=["a", "b", "c", "d"]))
    store.fold(seen("v", 0, "d"))
    assert store.counts().users.sum(axis=(0, 2)).tolist() == [0, 0, 1, 1]


def test_a_huge_value_that_is_taken_back_leaves_no_trace(store):
    store.apply(experiment(family="gaussian"))
    small = [Conversion("v", START + 60 * SECOND, "purchase", value=0.5), seen("v", 50)]
    store.fold(*small, seen("u", 50), Conversion("u", START + 140 * SECOND, "purchase", value=1e12))
    store.fold(seen("u", 1))
    store.pass_time(1_000)
    assert (store.counts().mature_total.sum(), store.counts().goal.mature.squares.sum()) == (0.5, 0.25)


def test_a_straggler_with_an_old_clock_leaves_the_arrivals_complete(store):
    store.apply(experiment())
    store.fold(*(seen(f"u{number}", 0) for number in range(200)))
    store.pass_time(5 * 3_600)
    store.fold(seen("straggler", -9 * 3_600))
    assert store.counts().arrivals.complete_until == store.now - 122 * SECOND
