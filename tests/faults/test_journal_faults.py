"""The journal's topic is not compacted, is made anew, or may not be written."""

from tests.support.metrics import sample
from tests.support.redis_servers import RedisServer
from tests.support.topics import delete_records, make_anew, read_topic, set_topic
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for, wait_until_equal


def wait_for_health(consumer, healthy):
    wait_until_equal(lambda: sample(consumer, "trackstop_journal_healthy"), healthy)


def wait_for_page(kafka, text):
    wait_for(lambda: any(text in (page.value() or b"") for page in read_topic(kafka, kafka.journal_topic)))


def test_each_fault_of_the_journal_is_told_and_it_is_whole_again_afterwards(apache_kafka):
    kafka, topic = apache_kafka, apache_kafka.journal_topic
    with RedisServer() as redis, Trial(redis.url, kafka, PATIENT) as trial:
        consumer = trial.begin()
        trial.run("disable", PATIENT.name, "long")
        wait_for_page(kafka, b"disable")
        wait_for_health(consumer, 1)

        make_anew(kafka, topic)  # With no compaction.
        wait_for_page(kafka, b"disable")
        wait_for_health(consumer, 0)
        consumer.wait_for_log("cleanup.policy=delete")
        assert consumer.is_ready()
        delete_records(kafka, topic)
        wait_for_page(kafka, b"disable")
        set_topic(kafka, topic, {"cleanup.policy": "compact"})
        wait_for_health(consumer, 1)

        set_topic(kafka, topic, {"max.message.bytes": "100"})
        trial.run("pause", PATIENT.name)
        wait_for_health(consumer, 0)
        consumer.wait_for_log("cannot be written")
        set_topic(kafka, topic, {"max.message.bytes": "1000000"})
        wait_for_health(consumer, 1)

        consumer.kill()
        redis.client.flushall()
        trial.consumer("--restore")
        report = trial.report()
        assert (report["state"], report["arms"]["long"]["disabled"]) == ("paused", True)
