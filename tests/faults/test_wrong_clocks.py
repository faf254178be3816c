"""A consumer's wall clock is wrong for a while, and Redis's is right."""

from contextlib import closing, contextmanager

from tests.support.clocks import SkewedClock
from tests.support.traffic import SECOND, conversion, exposure, now
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for
from trackstop.store import partitions, tallies
from trackstop.store.database import Database

HOUR = 3_600
USERS = [f"user-{number}" for number in range(20)]


@contextmanager
def trial_with_clock(redis_url, kafka, directory, shift):
    clock = SkewedClock(directory / "clock")
    with Trial(redis_url, kafka, PATIENT, env=clock.env) as trial, closing(Database(redis_url)) as database:
        trial.apply()
        clock.shift(shift)
        trial.consumer()
        yield trial, clock, database


def send_conversions(trial, database, ts):
    trial.send([conversion(PATIENT, user, ts) for user in USERS])
    wait_for(
        lambda: sum(each.offset for each in partitions.stored(database).values()) == len(USERS),
        "the conversions to be read",
    )


def expect_exposures_to_find_them(trial, database, ts):
    """The consumer drops what has waited too long once a second, so it is first given a few."""
    later = now() + 3 * SECOND
    wait_for(lambda: now() > later and tallies.watermark(database) > later, "the watermark to move on")
    trial.send([exposure(PATIENT, user, "short", ts, segment="mobile", epoch=0) for user in USERS])
    trial.expect_counted()


def test_a_clock_that_is_ahead_does_not_move_the_watermark(redis_url, kafka, tmp_path):
    with trial_with_clock(redis_url, kafka, tmp_path, 3 * HOUR) as (trial, clock, database):
        assert wait_for(lambda: tallies.watermark(database), "the idle topics to follow the clock") <= now()
        assert "the clocks differ" in trial.consumers[0].log
        clock.shift(0)
        ts = now()
        send_conversions(trial, database, ts)
        expect_exposures_to_find_them(trial, database, ts)
        assert trial.report()["mature_users"] == 0


def test_a_clock_that_is_behind_refuses_no_event_and_shortens_no_wait(redis_url, kafka, tmp_path):
    with trial_with_clock(redis_url, kafka, tmp_path, -3 * HOUR) as (trial, clock, database):
        backfilled = now() - 2 * HOUR * SECOND - 30 * 60 * SECOND
        send_conversions(trial, database, backfilled)
        trial.send([exposure(PATIENT, "live", "long", now(), segment="mobile", epoch=0)])
        trial.wait_for_report(lambda report: report["users"] == 1, "the live user")
        clock.shift(0)
        expect_exposures_to_find_them(trial, database, backfilled)
