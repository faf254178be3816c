"""When a user enters inference."""

from msgspec.structs import replace

from tests.support.metrics import sample
from tests.support.traffic import SECOND, conversion, exposure, now
from tests.support.trial import SIGNUP, Trial
from tests.support.waiting import wait_for

MINUTE = 60 * SECOND


def matured_at(trial):
    """No earlier than the first moment at which anyone was mature."""
    trial.wait_for_report(lambda report: report["mature_users"], "a mature user")
    return now()


def test_a_user_matures_after_the_window_and_lateness_though_other_partitions_are_idle(redis_url, any_kafka):
    with Trial(redis_url, any_kafka, SIGNUP) as trial:
        trial.begin()
        seen_at = now()
        trial.send([exposure(SIGNUP, "ann", "new", seen_at)], partition=0)
        assert matured_at(trial) > seen_at + SIGNUP.metric.window + SIGNUP.lateness


def test_a_backfilled_user_waits_lateness_by_the_clock_for_conversions(redis_url, kafka):
    with Trial(redis_url, kafka, SIGNUP) as trial:
        trial.begin()
        trial.send([exposure(SIGNUP, "first", "control", now())])
        trial.expect_cells({("control", "all"): (1, 0)}, mature=True)
        sent_at = now()
        yesterday = sent_at - 24 * 60 * MINUTE
        trial.send([conversion(SIGNUP, "bob", yesterday)])
        trial.send([exposure(SIGNUP, user, "new", yesterday) for user in ("ann", "bob")])
        trial.send([conversion(SIGNUP, "ann", yesterday)])
        trial.wait_for_report(lambda report: report["mature_users"] > 1, "the backfill to mature")
        assert now() > sent_at + SIGNUP.lateness
        trial.expect_cells({("control", "all"): (1, 0), ("new", "all"): (2, 2)}, mature=True)


def test_times_ahead_of_the_clock_mature_nobody(redis_url, kafka):
    slow = replace(SIGNUP, name="slow", lateness=10 * MINUTE)
    with Trial(redis_url, kafka, SIGNUP) as trial:
        trial.apply(slow)
        trial.begin()
        trial.send([exposure(slow, "ann", "new", now())])
        for partition in range(3):
            ahead = now() + 50 * MINUTE
            wild = [exposure(slow, f"wild-{partition}", "new", ahead), conversion(slow, "wild", ahead)]
            trial.send(wild, partition=partition)
        # This user's maturing shows that the watermark has been worked out since.
        trial.send([exposure(SIGNUP, "witness", "new", now())])
        matured_at(trial)
        report = trial.report(slow)
        assert (report["users"], report["mature_users"]) == (4, 0)


def test_a_conversion_that_is_later_than_lateness_still_counts_and_shows_in_a_metric(redis_url, kafka):
    with Trial(redis_url, kafka, SIGNUP) as trial:
        consumer = trial.begin()
        seen_at = now()
        trial.send([exposure(SIGNUP, "ann", "new", seen_at)])
        trial.expect_cells({("new", "all"): (1, 0)}, mature=True)
        late_before = sample(consumer, "trackstop_events_total", outcome="late")
        trial.send([conversion(SIGNUP, "ann", seen_at)])
        trial.expect_cells({("new", "all"): (1, 1)}, mature=True)
        wait_for(lambda: sample(consumer, "trackstop_events_total", outcome="late") == late_before + 1)
