import random
import time

import redis

from tests.support.metrics import sample
from tests.support.topics import produce, read_topic
from tests.support.traffic import exposure, now
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for, wait_until_equal


def test_a_consumer_killed_at_random_points_loses_and_repeats_nothing(redis_url, apache_kafka):
    moments = random.Random(0)
    # A static member gets its partitions back at once, so that every kill lands on a consumer at work.
    member = ["--kafka-option", "group.instance.id=only", "--shards", 4]
    with Trial(redis_url, apache_kafka) as trial:
        trial.consumer(*member)
        trial.apply()
        with trial.steady_visits():
            for _ in range(6):
                trial.wait_for_progress()
                time.sleep(moments.uniform(0, 0.3))
                trial.consumers[-1].kill()
                trial.consumer(*member)
        trial.expect_exact()


def test_a_consumer_killed_again_and_again_in_a_backlog_counts_it_exactly(redis_url, apache_kafka):
    """Here the consumer is never idle, so each kill falls between the writes of one batch."""
    member = ["--kafka-option", "group.instance.id=only", "--shards", 8]
    with Trial(redis_url, apache_kafka, PATIENT) as trial, redis.from_url(redis_url) as client:
        trial.consumer(*member).stop()
        trial.apply()
        trial.send_visits(30_000)
        strays = [exposure(PATIENT, f"stray-{number}", "unheard-of", now()) for number in range(77)]
        produce(apache_kafka, strays)
        trial.send_visits(10_000)
        for keys in (100, 8_000, 16_000, 24_000):
            consumer = trial.consumer(*member, wait=False)
            wait_for(lambda keys=keys: client.dbsize() > keys, "a batch", interval=0.001)
            consumer.kill()
        trial.consumer(*member)
        trial.expect_counted()
        trial.wait_for_report(lambda report: "77 " in repr(report["warnings"]), "each rejection, once")
    assert len({letter.value() for letter in read_topic(apache_kafka, apache_kafka.dead_letters_topic)}) == 77


def test_the_survivor_takes_over_the_partitions_and_the_planning_of_a_killed_consumer(redis_url, any_kafka):
    with Trial(redis_url, any_kafka) as trial:
        planner, survivor = trial.begin(), trial.consumer()
        trial.wait_until_all_own_partitions()
        with trial.steady_visits():
            trial.wait_for_progress()
            planner.kill()
            trial.wait_for_progress()
        trial.expect_exact()
        survivor.wait_for_log("planning here")


def test_a_frozen_consumer_that_wakes_after_a_rebalance_does_no_harm(redis_url, apache_kafka):
    with Trial(redis_url, apache_kafka) as trial:
        sleeper, survivor = trial.begin(), trial.consumer()
        trial.wait_until_all_own_partitions()
        with trial.steady_visits():
            trial.wait_for_progress()
            sleeper.freeze()
        trial.consumers.remove(sleeper)
        # Its users are mature before it wakes with their records in hand.
        trial.expect_exact()
        survivor.wait_for_log("planning here")
        sleeper.thaw()
        trial.consumers.append(sleeper)
        sleeper.wait_for_log("another consumer plans")
        trial.wait_until_all_own_partitions()
        trial.send_visits()
        trial.expect_exact()


def test_sigterm_drains_so_that_the_next_consumer_reads_nothing_twice(redis_url, any_kafka):
    with Trial(redis_url, any_kafka, PATIENT) as trial:
        first = trial.begin()
        start = now()
        trial.send([exposure(PATIENT, f"u{n}", "short", start, segment="mobile") for n in range(30_000)])
        assert first.stop() == 0
        assert "Traceback" not in first.log
        counted = trial.json("status", PATIENT.name)["users"]
        second = trial.consumer()
        trial.expect_cells({("short", "mobile"): (30_000, 0)})
        wait_until_equal(lambda: sample(second, "trackstop_events_total"), 30_000 - counted)
