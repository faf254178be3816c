"""Reads what a topic holds now, outside any consumer group."""

import time
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Message, TopicPartition

from trackstop.kafka import clients
from trackstop.kafka.partition import Partition
from trackstop.model.units import MILLISECOND, Micros
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import InvalidInputError, UnavailableError

_FROM_THE_START = {"auto.offset.reset": "earliest"}
_PATIENCE_SECONDS = 30.0
"""Without a record or a partition's end, after which a read gives up."""


def read_topic(settings: KafkaSettings, topic: str) -> Iterator[Message]:
    """Every record. A topic that does not exist has none."""
    with reader(settings) as consumer:
        if topic in topic_names(consumer, settings.brokers):
            yield from scan(consumer, topic, brokers=settings.brokers)


def reader(settings: KafkaSettings) -> "closing[Consumer]":
    """A consumer for `scan`. Raises UnavailableError with the cause."""
    clients.require_kafka(settings)
    return closing(clients.make_consumer(settings, _FROM_THE_START))


def read_to_end(
    settings: KafkaSettings, partitions: Iterable[tuple[str, int]]
) -> Generator[list[Message], None, None]:
    """Every record that the partitions hold, in batches, until each has been at its end once."""
    return read_between(settings, {Partition(*partition): OFFSET_BEGINNING for partition in partitions}, {})


def read_between(
    settings: KafkaSettings,
    starts: Mapping[Partition, int],
    stops: Mapping[Partition, int],
    *,
    patience: float = _PATIENCE_SECONDS,
) -> Generator[list[Message], None, None]:
    """Batches of records, until each partition has reached its stop or its end. Some may lie past a stop."""
    unread = set(starts)
    consumer = clients.make_consumer(settings, _FROM_THE_START)
    with closing(consumer), clients.translating_errors(settings):
        consumer.assign([TopicPartition(*partition, start) for partition, start in starts.items()])
        heard_at = time.monotonic()
        while unread:
            records = []
            for message in consumer.consume(4_096, 0.05):
                error = message.error()
                if error is None:
                    records.append(message)
                elif error.code() == KafkaError._PARTITION_EOF:
                    unread.discard(partition_of(message))
                else:
                    raise KafkaException(error)
            if stops:
                reached = {partition_of(record): (record.offset() or 0) + 1 for record in records}
                finished = {where for where in reached.keys() & unread if reached[where] >= stops[where]}
                consumer.pause([TopicPartition(*partition) for partition in finished])
                unread -= finished
            if records:
                yield records
                heard_at = time.monotonic()
            elif time.monotonic() - heard_at > patience:
                raise TimeoutError


def first_record_time(settings: KafkaSettings, topic: str, partition: int) -> Micros | None:
    """When the oldest record that is left was written; None if there is none."""
    with closing(read_to_end(settings, [(topic, partition)])) as batches:
        return next((records[0].timestamp()[1] * MILLISECOND for records in batches), None)


def partition_of(message: Message) -> Partition:
    return Partition(message.topic() or "", message.partition() or 0)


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
    # Transaction markers take offsets too.
    return TopicPartition(topic, partition, max(0, low, high - 2 * last))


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
