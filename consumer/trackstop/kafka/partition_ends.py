"""Asks the brokers which partitions exist and where they end."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from trackstop.clock import Clock
from trackstop.kafka import cluster
from trackstop.kafka.clients import Admin
from trackstop.kafka.partition import Partition as Partition
from trackstop.model.units import Micros
from trackstop_allocator.common.kafka_settings import KafkaSettings

NO_EPOCH = -1
"""Stands for a leader epoch that is not known."""


@dataclass(frozen=True, kw_only=True)
class PartitionEnds:
    at: Micros
    """Every record written before this instant lies below `ends`."""
    names: Mapping[Partition, str]
    """As the store knows them. The topic's id is part of a name, so a topic made anew starts afresh."""
    ends: Mapping[Partition, int]
    """Of the partitions that have a leader, as is `leader_epochs`."""
    leader_epochs: Mapping[Partition, int]

    @property
    def offline(self) -> list[Partition]:
        return sorted(self.names.keys() - self.ends.keys())


def topic_and_id(name: str) -> tuple[str, str]:
    """Of one of `PartitionEnds.names`."""
    topic, _, topic_id = name.split(" ")
    return topic, topic_id


def known_epoch(leader_epoch: int | None) -> int:
    return NO_EPOCH if leader_epoch is None else leader_epoch


class PartitionEndsReader:
    """Reads the ends of some topics. Every call blocks, and raises UnavailableError."""

    def __init__(self, settings: KafkaSettings, topics: Collection[str], clock: Clock) -> None:
        self._topics = topics
        self._clock = clock
        self._admin = Admin(settings)

    def read(self) -> PartitionEnds:
        at = self._clock()
        topics = cluster.describe_topics(self._admin, self._topics)
        names = {
            partition: f"{topic.name} {partition.number} {topic.id}"
            for topic in topics
            for partition in topic.partitions
        }
        offline = {partition for topic in topics for partition in topic.offline}
        latest = cluster.list_offsets(self._admin, names.keys() - offline, cluster.LATEST)
        return PartitionEnds(
            at=at,
            names=names,
            ends={partition: end.offset for partition, end in latest.items()},
            leader_epochs={partition: known_epoch(end.leader_epoch) for partition, end in latest.items()},
        )

    def beginnings(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        earliest = cluster.list_offsets(self._admin, partitions, cluster.EARLIEST)
        return {partition: beginning.offset for partition, beginning in earliest.items()}
