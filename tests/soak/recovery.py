"""Measures how soon counting goes on after each of three brokers is killed and stays down.

Run it as `python -m tests.soak.recovery`. Consumers have their default settings, and brokers Kafka's own
timeouts. One new user is sent to every partition right after the kill.
"""

import argparse
import time
from contextlib import closing

from confluent_kafka import ElectionType, KafkaException

from tests.support import traffic
from tests.support.apache_kafka import KafkaCluster
from tests.support.commands import Trackstop
from tests.support.redis_servers import RedisServer
from tests.support.topics import admin, fresh_topics, partitions_of
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for
from trackstop.service.experiments import Experiments

_KAFKAS_DEFAULTS = (
    "controller.quorum.request.timeout.ms=2000\n"
    "controller.quorum.fetch.timeout.ms=2000\n"
    "broker.session.timeout.ms=9000\n"
    "replica.lag.time.max.ms=30000\n"
    "group.initial.rebalance.delay.ms=3000\n"
)
_PATIENCE = 400


def give_each_broker_its_partitions(cluster, kafka):
    def is_balanced():
        client = admin(kafka)
        client.elect_leaders(ElectionType.PREFERRED).result(30)
        topics = client.list_topics(timeout=10).topics.values()
        partitions = [partition for topic in topics for partition in topic.partitions.values()]
        return all(len(each.isrs) == 3 and each.leader == each.replicas[0] for each in partitions)

    cluster.start_all()
    wait_for(is_balanced, "the preferred leaders", timeout=_PATIENCE, interval=1, ignoring=KafkaException)


def seconds_until_counted(trial, store, fault):
    """Until the new users and their orders are counted, and until the watermark has passed the fault."""
    partitions = partitions_of(trial.kafka, trial.kafka.exposures_topic)
    fault()
    began, ts = time.monotonic(), traffic.now()
    for partition in partitions:
        user = f"user-{ts}-{partition}"
        seen = traffic.exposure(PATIENT, user, "control", ts, segment="mobile", epoch=0)
        trial.send([seen, traffic.conversion(PATIENT, user, ts)], partition=partition)

    def is_counted():
        counts = store.counts(store.catalog.entry(PATIENT.name))
        return counts.users.sum() == counts.total.sum() == len(trial.events) / 2

    wait_for(is_counted, "the counts", timeout=_PATIENCE, interval=0.1)
    counted = time.monotonic() - began
    wait_for(lambda: (store.watermark() or 0) > ts, "the watermark", timeout=_PATIENCE, interval=0.1)
    return counted, time.monotonic() - began


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak.recovery", description=__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="kills of each broker")
    rounds = parser.parse_args().rounds
    with KafkaCluster(properties=_KAFKAS_DEFAULTS) as cluster, RedisServer() as redis:
        kafka = fresh_topics(cluster.address, create=False)
        with Trial(redis.url, kafka, PATIENT) as trial, closing(Experiments(redis.url)) as store:
            trial.apply()
            trial.consumers += [Trackstop.consumer(trial) for _ in range(3)]
            for number, broker in [*cluster.nodes.items()] * rounds:
                give_each_broker_its_partitions(cluster, kafka)
                trial.wait_until_all_own_partitions()
                seconds_until_counted(trial, store, lambda: None)
                counted, passed = seconds_until_counted(trial, store, broker.kill)
                print(f"broker {number}: counted in {counted:.1f} s, watermark in {passed:.1f} s", flush=True)


if __name__ == "__main__":
    main()
