"""Every user here converts, on a partition that is behind. A mature user with no conversion matured early."""

import json
from dataclasses import replace

from confluent_kafka import Producer

from tests.support import reference
from tests.support.redis_servers import RedisServer
from tests.support.topics import fresh_topics, produce
from tests.support.traffic import SECOND, conversion, exposure, now
from tests.support.trial import SIGNUP, NoAnswerError, Trial, owned_partitions
from tests.support.waiting import wait_for

USERS = [f"user-{number}" for number in range(20)]
EVERYONE = {("new", "all"): (len(USERS), len(USERS))}
LATEST_MATURITY = SIGNUP.metric.window + SIGNUP.lateness + 5 * SECOND


def expect_nobody_mature_until(trial, moment):
    def passed(report):
        assert report["mature_users"] == 0
        return report["users"] == len(USERS) and now() > moment

    trial.wait_for_report(passed, "the time at which they would have matured")


def test_a_partition_whose_consumer_is_frozen_holds_everyone_back(redis_url, apache_kafka):
    long_session = ["--kafka-option", "session.timeout.ms=120000"]
    with Trial(redis_url, apache_kafka, SIGNUP) as trial:
        awake, sleeper = trial.begin(*long_session), trial.consumer(*long_session)
        trial.wait_until_all_own_partitions()
        (read_topic, read), (stuck_topic, stuck) = (
            min(owned_partitions(awake)),
            min(owned_partitions(sleeper)),
        )
        trial.consumers.remove(sleeper)
        sleeper.freeze()
        ts = now()
        trial.send([conversion(SIGNUP, user, ts) for user in USERS], topic=stuck_topic, partition=stuck)
        trial.send([exposure(SIGNUP, user, "new", ts) for user in USERS], topic=read_topic, partition=read)
        expect_nobody_mature_until(trial, ts + LATEST_MATURITY)
        sleeper.thaw()
        trial.expect_cells(EVERYONE, mature=True)


def test_records_behind_an_open_transaction_hold_everyone_back(redis_url, apache_kafka):
    """The consumer is told that it has reached this partition's end, and it has not."""
    with Trial(redis_url, apache_kafka, SIGNUP) as trial:
        producer = Producer(apache_kafka.client_config({"transactional.id": apache_kafka.journal_topic}))
        producer.init_transactions(60)
        trial.begin()
        producer.begin_transaction()
        producer.produce(
            apache_kafka.conversions_topic, json.dumps(conversion(SIGNUP, "x", now())), partition=0
        )
        producer.flush(60)
        ts = now()
        trial.send([conversion(SIGNUP, user, ts) for user in USERS], partition=0)
        trial.send([exposure(SIGNUP, user, "new", ts) for user in USERS])
        expect_nobody_mature_until(trial, ts + LATEST_MATURITY)
        producer.abort_transaction(60)
        trial.expect_cells(EVERYONE, mature=True)


def test_a_long_backlog_with_wild_times_in_it_holds_everyone_back(apache_broker):
    """A busy machine may show no report until a backlog is read. The test then tries a longer one."""
    needed = SIGNUP.lateness + 2 * SECOND
    waits = (wait_behind_a_backlog(fresh_topics(apache_broker.address), length) for length in (120, 300, 750))
    assert any(wait > needed for wait in waits), "every backlog was too short"


def wait_behind_a_backlog(kafka, length):
    """For how long the users were seen to wait for their conversions."""
    hour_ago = now() - 3600 * SECOND
    backlog = [
        conversion(SIGNUP, f"stranger-{number}", now() if number % 20 == 0 else hour_ago)
        for number in range(length)
    ]
    # One record a fetch, and a fetch only once the last has been taken.
    one_by_one = replace(kafka, options={"batch.num.messages": "1"})
    slowly = {"max.partition.fetch.bytes": 1, "queued.min.messages": 1, "fetch.queue.backoff.ms": 100}
    with RedisServer() as redis, Trial(redis.url, kafka, SIGNUP) as trial:
        trial.apply()
        produce(one_by_one, backlog, partition=0)
        trial.send([conversion(SIGNUP, user, hour_ago + SECOND) for user in USERS], partition=0)
        trial.send([exposure(SIGNUP, user, "new", hour_ago) for user in USERS])
        trial.consumer(*(f"--kafka-option={key}={value}" for key, value in slowly.items()))
        seen_waiting = []

        def everyone_matures_with_a_conversion():
            report = trial.report()
            mature = reference.cells_of(report, mature=True)
            # A backfill matures by its arrival, which differs between the exposures' partitions.
            assert all(users == conversions for users, conversions in mature.values())
            if reference.cells_of(report) == {("new", "all"): (len(USERS), 0)}:
                seen_waiting.append(now())
            return mature == EVERYONE

        wait_for(
            everyone_matures_with_a_conversion,
            "maturity",
            timeout=length,
            interval=0.2,
            ignoring=NoAnswerError,
        )
    return seen_waiting[-1] - seen_waiting[0] if seen_waiting else 0
