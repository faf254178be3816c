"""Three Apache Kafka brokers, which die."""

import pytest
from confluent_kafka import ElectionType, KafkaException, TopicPartition
from confluent_kafka.admin import NewTopic

from tests.support.apache_kafka import KafkaCluster
from tests.support.commands import http
from tests.support.topics import admin, create_topics, fresh_topics
from tests.support.traffic import exposure, now
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def started_cluster():
    with KafkaCluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(started_cluster):
    started_cluster.start_all()
    return started_cluster


def partitions(kafka, *topics):
    found = admin(kafka).list_topics(timeout=10).topics
    return [partition for topic in topics for partition in found[topic].partitions.values()]


def wait_for_partitions(kafka, topics, condition):
    wait_for(
        lambda: all(map(condition, partitions(kafka, *topics))),
        f"the partitions of {topics}",
        timeout=120,
        interval=0.3,
        ignoring=(KafkaException, KeyError),
    )


def test_counting_goes_on_whichever_broker_dies_and_stays_down(cluster, redis_url):
    """The first is down while the topics are made, which must not cost them a replica."""
    kafka = fresh_topics(cluster.address, create=False)
    topics = [kafka.exposures_topic, kafka.conversions_topic, kafka.journal_topic, kafka.dead_letters_topic]
    with Trial(redis_url, fresh_topics(cluster.address, create=False)) as first:
        first.consumer().stop()  # Kafka makes its own topic for groups only while all brokers are up.
    cluster.nodes[1].kill()
    wait_for(lambda: len(admin(kafka).list_topics(timeout=10).brokers) == 2, ignoring=KafkaException)
    with Trial(redis_url, kafka, PATIENT) as trial:
        consumer = trial.begin()
        assert {len(partition.replicas) for partition in partitions(kafka, *topics)} == {3}
        for node in (2, 3, 1):
            cluster.start_all()
            wait_for_partitions(kafka, [*topics, "__consumer_offsets"], lambda found: len(found.isrs) == 3)
            cluster.nodes[node].kill()
            trial.send_visits()
            trial.expect_counted()  # Its patience is a third of the stall that a stale admin client caused.
            wait_for(consumer.is_ready, "every job to work again", timeout=90)
        assert not trial.lost_events()


def test_after_an_unclean_election_the_new_records_are_read_and_the_loss_is_told(cluster, redis_url):
    """One consumer runs throughout. Another store's starts while the partitions are offline."""
    kafka = fresh_topics(cluster.address, create=False)
    topics = [kafka.exposures_topic, kafka.journal_topic]
    fragile = {"min.insync.replicas": "1"}
    create_topics(
        kafka,
        NewTopic(kafka.exposures_topic, 1, replica_assignment=[[1, 2]], config=fragile),
        NewTopic(
            kafka.journal_topic,
            1,
            replica_assignment=[[1, 2]],
            config=fragile | {"cleanup.policy": "compact"},
        ),
        NewTopic(kafka.conversions_topic, 1, 3),
        NewTopic(kafka.dead_letters_topic, 1, 3),
    )
    wait_for_partitions(kafka, topics, lambda found: len(found.isrs) == 2)
    other = {"TRACKSTOP_NAMESPACE": "other", "TRACKSTOP_GROUP": f"{kafka.group}.other"}
    with (
        Trial(redis_url, kafka, PATIENT) as running,
        Trial(redis_url, kafka, PATIENT, env=other) as restarted,
    ):
        restarted.begin()
        running.begin()

        def send(name, users, *, total, read_by):
            running.send(
                [exposure(PATIENT, f"{name}-{n}", "short", now(), segment="mobile") for n in range(users)]
            )
            for trial in read_by:
                trial.expect_cells({("short", "mobile"): (total, 0)})

        send("replicated", 1_000, total=1_000, read_by=[running, restarted])
        cluster.nodes[2].kill()
        wait_for_partitions(kafka, topics, lambda found: found.isrs == [1])
        send("lost", 300, total=1_300, read_by=[running, restarted])
        restarted.consumers[-1].stop()
        cluster.nodes[1].kill()
        cluster.nodes[2].start()
        wait_for_partitions(kafka, topics, lambda found: found.leader == -1)

        waiting = restarted.consumer(wait=False)
        wait_for(
            lambda: "no leader" in http(f"{waiting.url}/readyz")[1],
            "the cause",
            timeout=120,
            ignoring=OSError,
        )
        assert http(f"{waiting.url}/healthz")[0] == 200
        waiting.freeze()

        client = admin(kafka)
        client.elect_leaders(ElectionType.UNCLEAN, [TopicPartition(topic, 0) for topic in topics]).result(60)
        wait_for_partitions(kafka, topics, lambda found: found.leader == 2)
        send("new", 500, total=1_800, read_by=[running])
        waiting.thaw()
        restarted.expect_cells({("short", "mobile"): (1_800, 0)})
        for trial in (running, restarted):
            (warning,) = trial.lost_events()
            assert f"{kafka.exposures_topic} partition 0 at offset 1000" in warning
