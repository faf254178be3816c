"""Topics that no other test uses, and plain ways to write and read them."""

import json
import uuid

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
)

from tests.support.waiting import wait_for
from trackstop_allocator.common.settings import KafkaSettings


def fresh_topics(brokers, *, partitions=3, options=None, create=True):
    prefix = f"test-{uuid.uuid4().hex[:12]}"
    settings = KafkaSettings(
        brokers=brokers,
        options=options or {},
        group=f"{prefix}.journal.readers",
        exposures_topic=f"{prefix}.exposures",
        conversions_topic=f"{prefix}.conversions",
        dead_letters_topic=f"{prefix}.dead-letters",
        journal_topic=f"{prefix}.journal",
    )
    if create:
        create_all(settings, partitions)
    return settings


def create_all(settings, partitions=3):
    create_topics(
        settings,
        NewTopic(settings.exposures_topic, partitions, 1),
        NewTopic(settings.conversions_topic, partitions, 1),
        NewTopic(settings.dead_letters_topic, 1, 1),
        NewTopic(settings.journal_topic, 1, 1, config={"cleanup.policy": "compact"}),
    )


def admin(settings):
    return AdminClient(settings.client_config({"log_level": 2}))


def create_topics(settings, *topics):
    client = admin(settings)
    for created in client.create_topics(list(topics)).values():
        try:
            created.result(60)
        except KafkaException as error:  # A client that waits for the topic can make Tansu create it.
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise
    names = {topic.topic for topic in topics}
    wait_for(lambda: names <= client.list_topics(timeout=60).topics.keys(), "the topics")


def partitions_of(settings, topic):
    return sorted(admin(settings).list_topics(timeout=60).topics[topic].partitions)


def produce(settings, records, *, topic=None, partition=-1, timestamp=0):
    """Blocks until all are stored. A dict goes as JSON, by default to the topic of its `type`."""
    failures = []

    def delivered(error, _):
        if error:
            failures.append(error)

    defaults = {"log_level": 2, "message.max.bytes": 5_000_000, "sticky.partitioning.linger.ms": 0}
    producer = Producer(settings.client_config(defaults))
    for record in records:
        converts = isinstance(record, dict) and record.get("type") == "conversion"
        producer.produce(
            topic or (settings.conversions_topic if converts else settings.exposures_topic),
            json.dumps(record).encode() if isinstance(record, dict) else record,
            partition=partition,
            timestamp=timestamp,
            on_delivery=delivered,
        )
        if len(producer) > 50_000:
            producer.flush(60)
    assert producer.flush(60) == 0
    assert not failures


def read_topic(settings, topic):
    """Every message now in the topic."""
    config = {"group.id": "tests", "enable.auto.commit": False, "enable.partition.eof": True, "log_level": 2}
    consumer = Consumer(settings.client_config(config | {"fetch.wait.max.ms": 20}))
    try:
        unfinished = set(partitions_of(settings, topic))
        consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in unfinished])
        messages = []
        while unfinished:
            message = consumer.poll(60)
            assert message is not None, f"{topic} was never read to its end"
            if not message.error():
                messages.append(message)
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unfinished.discard(message.partition())
            else:
                raise KafkaException(message.error())
        return messages
    finally:
        consumer.close()


def delete_records(settings, topic):
    """Empties every partition, as retention does. Tansu cannot."""
    client = admin(settings)
    ends = [TopicPartition(topic, partition, OFFSET_END) for partition in partitions_of(settings, topic)]
    for deleted in client.delete_records(ends).values():
        deleted.result(60)


def make_anew(settings, topic):
    client, partitions = admin(settings), len(partitions_of(settings, topic))
    client.delete_topics([topic])[topic].result(60)
    wait_for(lambda: topic not in client.list_topics(timeout=60).topics, "the topic to go")
    create_topics(settings, NewTopic(topic, partitions, 1))


def add_partitions(settings, topic, total):
    client = admin(settings)
    client.create_partitions([NewPartitions(topic, total)])[topic].result(60)
    wait_for(lambda: len(partitions_of(settings, topic)) == total, "the new partitions")


def set_topic(settings, topic, config):
    changes = [
        ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
        for name, value in config.items()
    ]
    client = admin(settings)
    (altered,) = client.incremental_alter_configs(
        [ConfigResource("topic", topic, incremental_configs=changes)]
    ).values()
    altered.result(60)
