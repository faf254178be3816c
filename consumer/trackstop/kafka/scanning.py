"""Reads what a topic holds now, outside any consumer group."""

import time
from collections.abc import Iterator

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Message, TopicPartition

from trackstop_allocator.errors import InvalidInputError, UnavailableError

CONSUMER_CONFIG = {"auto.offset.reset": "earliest"}
_PATIENCE_SECONDS = 30.0


def topic_names(consumer: Consumer, brokers: str) -> dict[str, list[int]]:
    """The partitions of every topic. Asking for one topic by name could create it."""
    try:
        topics = consumer.list_topics(timeout=_PATIENCE_SECONDS).topics
    except KafkaException as error:
        raise UnavailableError(f"Kafka at {brokers} did not list its topics: {error.args[0].str()}") from None
    return {name: sorted(topic.partitions) for name, topic in topics.items()}


def scan(consumer: Consumer, topic: str, *, brokers: str, last: int | None = None) -> Iterator[Message]:
    """Every record, or at least the `last` of each partition. It ends even while the topic grows."""
    partitions = topic_names(consumer, brokers).get(topic)
    if partitions is None:
        raise InvalidInputError(f"Kafka at {brokers} has no topic {topic!r}")
    try:
        consumer.assign([_start(consumer, topic, partition, last) for partition in partitions])
        yield from _until_the_ends(consumer, topic, partitions)
    except KafkaException as error:
        raise UnavailableError(
            f"cannot read {topic!r} from Kafka at {brokers}: {error.args[0].str()}"
        ) from None


def _start(consumer: Consumer, topic: str, partition: int, last: int | None) -> TopicPartition:
    if last is None:
        return TopicPartition(topic, partition, OFFSET_BEGINNING)
    low, high = consumer.get_watermark_offsets(TopicPartition(topic, partition), timeout=_PATIENCE_SECONDS)
    return TopicPartition(
        topic, partition, max(0, low, high - 2 * last)
    )  # Transaction markers take offsets too.


def _until_the_ends(consumer: Consumer, topic: str, partitions: list[int]) -> Iterator[Message]:
    ends: dict[int | None, int | None] = dict.fromkeys(partitions)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while ends:
        message = consumer.poll(0.2)
        if message is None:
            if time.monotonic() > deadline:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            continue
        partition, error = message.partition(), message.error()
        if error and error.code() != KafkaError._PARTITION_EOF:
            raise KafkaException(error)
        if partition is None or partition not in ends:
            continue
        # The end that came with a fetch is right on every broker; a query for it is not on Tansu.
        end = (
            ends[partition]
            or consumer.get_watermark_offsets(TopicPartition(topic, partition), cached=True)[1]
        )
        ends[partition] = end
        if error or 0 < end <= (message.offset() or 0) + 1:
            del ends[partition]
        if not error:
            yield message
        deadline = time.monotonic() + _PATIENCE_SECONDS
