"""Makes the topics that are missing, and reads any topic outside a consumer group."""

import time
from collections.abc import Generator, Iterable
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import NewTopic  # type: ignore[attr-defined]

from trackstop.kafka import clients
from trackstop.model.units import MILLISECOND, Micros
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError

EVENT_PARTITIONS = 6

_PATIENCE = 30.0
"""Seconds without a record or a partition's end after which a read gives up."""


def ensure_topics(settings: KafkaSettings) -> None:
    """Blocks until they exist. Topics that are there stay as they are. Raises UnavailableError."""
    clients.require_kafka(settings)
    wanted = {
        settings.journal_topic: (1, {"cleanup.policy": "compact"}),
        settings.dead_letters_topic: (1, {}),
        settings.exposures_topic: (EVENT_PARTITIONS, {}),
        settings.conversions_topic: (EVENT_PARTITIONS, {}),
    }
    admin = clients.make_admin(settings)
    with clients.translating_errors(settings):
        cluster = admin.list_topics(timeout=clients.TIMEOUT)
        copies = min(3, len(cluster.brokers))
        missing = [
            NewTopic(name, partitions, copies, config=config)
            for name, (partitions, config) in wanted.items()
            if name not in cluster.topics
        ]
        if not missing:
            return
        for name, made in admin.create_topics(missing, request_timeout=3 * clients.TIMEOUT).items():
            error = made.exception()
            if isinstance(error, KafkaException) and error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                cause = clients.explain(settings, error)
                raise UnavailableError(f"Kafka at {settings.brokers} cannot make the topic {name}: {cause}")
        deadline = time.monotonic() + clients.TIMEOUT
        while wanted.keys() - admin.list_topics(timeout=clients.TIMEOUT).topics.keys():
            if time.monotonic() > deadline:
                raise TimeoutError
            time.sleep(0.05)


def read_to_end(
    settings: KafkaSettings, partitions: Iterable[tuple[str, int]]
) -> Generator[list[Message], None, None]:
    """Every record that the partitions hold, in batches, until each has been at its end once."""
    unread = set(partitions)
    consumer = clients.make_consumer(settings, {"auto.offset.reset": "earliest"})
    with closing(consumer), clients.translating_errors(settings):
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for topic, number in unread])
        heard_at = time.monotonic()
        while unread:
            records = []
            for message in consumer.consume(4_096, 0.05):
                error = message.error()
                if error is None:
                    records.append(message)
                elif error.code() == KafkaError._PARTITION_EOF:
                    unread.discard((message.topic() or "", message.partition() or 0))
                else:
                    raise KafkaException(error)
            if records:
                yield records
                heard_at = time.monotonic()
            elif time.monotonic() - heard_at > _PATIENCE:
                raise TimeoutError


def first_record_time(settings: KafkaSettings, topic: str, partition: int) -> Micros | None:
    """When the oldest record that is left was written; None if there is none."""
    with closing(read_to_end(settings, [(topic, partition)])) as batches:
        return next((records[0].timestamp()[1] * MILLISECOND for records in batches), None)
