"""Asks the brokers which partitions exist and where they end."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import OffsetSpec  # type: ignore[attr-defined]

from trackstop.clock import Clock
from trackstop.kafka import clients
from trackstop.model.units import Micros
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError


class Partition(NamedTuple):
    topic: str
    number: int


class MissingTopicError(UnavailableError):
    pass


@dataclass(frozen=True)
class PartitionEnds:
    at: Micros
    """Every record written before this instant lies below `ends`."""
    names: Mapping[Partition, str]
    """As the store knows them. The topic's id is part of a name, so a topic made anew starts afresh."""
    ends: Mapping[Partition, int]


def topic_and_id(name: str) -> tuple[str, str]:
    """Of one of `PartitionEnds.names`."""
    topic, _, topic_id = name.split(" ")
    return topic, topic_id


class PartitionEndsReader:
    """Every call blocks, and raises UnavailableError."""

    def __init__(self, settings: KafkaSettings, topics: Collection[str], clock: Clock) -> None:
        self._settings = settings
        self._topics = sorted(topics)
        self._clock = clock
        self._admin = clients.make_admin(settings)

    def survey(self) -> PartitionEnds:
        at = self._clock()
        self._admin.poll(0)  # Unread connection errors would pile up.
        names = {}
        with clients.translating_errors(self._settings):
            topics = self._admin.describe_topics(
                TopicCollection(self._topics), request_timeout=clients.TIMEOUT
            )
            for topic, described in topics.items():
                error = described.exception()
                if (
                    isinstance(error, KafkaException)
                    and error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART
                ):
                    raise MissingTopicError(f"Kafka at {self._settings.brokers} has no topic {topic}")
                found = described.result()
                for partition in found.partitions:
                    names[Partition(topic, partition.id)] = f"{topic} {partition.id} {found.topic_id}"
        return PartitionEnds(at, names, self._offsets(names, OffsetSpec.latest()))  # type: ignore[no-untyped-call]

    def beginnings(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.earliest())  # type: ignore[no-untyped-call]

    def _offsets(self, partitions: Collection[Partition], which: OffsetSpec) -> dict[Partition, int]:
        with clients.translating_errors(self._settings):
            # Records of an open transaction count as unread, so they hold the watermark back.
            answers = self._admin.list_offsets(
                {TopicPartition(*partition): which for partition in partitions},
                isolation_level=IsolationLevel.READ_UNCOMMITTED,
                request_timeout=clients.TIMEOUT,
            )
            return {
                Partition(at.topic, at.partition): answer.result().offset for at, answer in answers.items()
            }
