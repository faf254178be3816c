"""What the cluster says of its topics, where their partitions end, its settings and a group.

Every call blocks, and raises UnavailableError.
"""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from confluent_kafka import (
    ConsumerGroupState,
    IsolationLevel,
    KafkaError,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AdminClient,
    ConfigResource,
    ListOffsetsResultInfo,
    OffsetSpec,
)

from trackstop.clock import Clock
from trackstop.kafka.clients import TIMEOUT, Admin, Partition, code_of
from trackstop.model.units import Micros
from trackstop_allocator.common.settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError

LATEST: OffsetSpec = OffsetSpec.latest()  # type: ignore[no-untyped-call]
EARLIEST: OffsetSpec = OffsetSpec.earliest()  # type: ignore[no-untyped-call]
NEWEST_TIME: OffsetSpec = OffsetSpec.max_timestamp()  # type: ignore[no-untyped-call]

_NOT_TOLD = {
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError.INVALID_REQUEST,
    KafkaError.POLICY_VIOLATION,
    KafkaError._UNSUPPORTED_FEATURE,
}
_NO_COORDINATOR_YET = (
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.NOT_COORDINATOR,
)
"""A new cluster sets up its coordinators when it is first asked about a group."""
_COORDINATOR_SECONDS = 15.0


class MissingTopicError(UnavailableError):
    pass


class ForbiddenError(UnavailableError):
    """The cluster's ACLs do not let this user ask."""


@dataclass(frozen=True, kw_only=True)
class Topic:
    name: str
    id: str
    partitions: tuple[Partition, ...]
    offline: tuple[Partition, ...]
    """Those with no leader."""
    replicas: int
    """Of the partition that has the fewest, as is `in_sync`."""
    in_sync: int
    allowed: frozenset[str] | None
    """What this user may do, such as "READ". None if the cluster does not say."""


@dataclass(frozen=True, kw_only=True)
class Member:
    client_id: str
    host: str
    topics: frozenset[str]
    """Those of which it owns a partition."""


@dataclass(frozen=True, kw_only=True)
class Group:
    stable: bool
    members: tuple[Member, ...]
    """Tansu names none."""
    allowed: frozenset[str] | None


def describe_topics(admin: Admin, names: Collection[str], *, permissions: bool = False) -> list[Topic]:
    """Raises MissingTopicError or ForbiddenError for the first topic that is not shown."""
    where = f"Kafka at {admin.settings.brokers}"

    def ask(client: AdminClient) -> list[Topic]:
        answers = client.describe_topics(
            TopicCollection(sorted(names)), request_timeout=TIMEOUT, include_authorized_operations=permissions
        )
        for name, answer in answers.items():
            code = code_of(answer.exception())
            if code == KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise MissingTopicError(f"{where} has no topic {name}")
            if code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise ForbiddenError(f"{where} has no ACL that lets this user use the topic {name}")
        return [_topic(answer.result()) for answer in answers.values()]

    return admin.ask(ask)


def describe_group(admin: Admin) -> Group:
    """The configured group. Raises ForbiddenError. It can abort the process: use `GroupReader`."""
    name = admin.settings.options.get("group.id", admin.settings.group)

    def ask(client: AdminClient) -> Group:
        gives_up_at = time.monotonic() + _COORDINATOR_SECONDS
        while True:
            answer = client.describe_consumer_groups(
                [name], request_timeout=TIMEOUT, include_authorized_operations=True
            )[name]
            code = code_of(answer.exception())
            if code not in _NO_COORDINATOR_YET or time.monotonic() > gives_up_at:
                break
            time.sleep(0.2)
        if code == KafkaError.GROUP_AUTHORIZATION_FAILED:
            where = f"Kafka at {admin.settings.brokers}"
            raise ForbiddenError(f"{where} has no ACL that lets this user use the group {name}")
        if code == KafkaError.GROUP_ID_NOT_FOUND:
            return Group(stable=False, members=(), allowed=None)
        found = answer.result()
        return Group(
            stable=found.state == ConsumerGroupState.STABLE,
            members=tuple(map(_member, found.members)),
            allowed=_operations(found),
        )

    return admin.ask(ask)


def list_offsets(
    admin: Admin, partitions: Collection[Partition], which: OffsetSpec
) -> dict[Partition, ListOffsetsResultInfo]:
    def ask(client: AdminClient) -> dict[Partition, ListOffsetsResultInfo]:
        # Records of an open transaction count as unread, so they hold the watermark back.
        answers = client.list_offsets(
            {TopicPartition(*partition): which for partition in partitions},
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
            request_timeout=TIMEOUT,
        )
        return {Partition(at.topic, at.partition): answer.result() for at, answer in answers.items()}

    return admin.ask(ask) if partitions else {}


def topic_settings(admin: Admin, topic: str) -> Mapping[str, str]:
    """Empty if the cluster does not tell this user."""
    return admin.ask(lambda client: _settings(client, "topic", topic))


def broker_settings(admin: Admin) -> Mapping[str, str]:
    """Those of one broker that is up. Empty if the cluster does not tell this user."""

    def ask(client: AdminClient) -> Mapping[str, str]:
        cluster = client.list_topics(timeout=TIMEOUT)
        answering = cluster.orig_broker_id
        broker = answering if answering in cluster.brokers else min(cluster.brokers, default=0)
        return _settings(client, "broker", str(broker))

    return admin.ask(ask)


def _settings(client: AdminClient, kind: str, name: str) -> Mapping[str, str]:
    (answer,) = client.describe_configs([ConfigResource(kind, name)], request_timeout=TIMEOUT).values()
    if code_of(answer.exception()) in _NOT_TOLD:
        return {}
    return {key: entry.value for key, entry in answer.result().items() if entry.value is not None}


def _topic(described: Any) -> Topic:
    partitions = {Partition(described.name, partition.id): partition for partition in described.partitions}
    return Topic(
        name=described.name,
        id=str(described.topic_id),
        partitions=tuple(partitions),
        offline=tuple(where for where, partition in partitions.items() if partition.leader is None),
        replicas=min((len(partition.replicas) for partition in partitions.values()), default=0),
        in_sync=min((len(partition.isr) for partition in partitions.values()), default=0),
        allowed=_operations(described),
    )


def _member(described: Any) -> Member:
    topics = frozenset(partition.topic for partition in described.assignment.topic_partitions)
    return Member(client_id=described.client_id, host=described.host.lstrip("/"), topics=topics)


def _operations(described: Any) -> frozenset[str] | None:
    return frozenset(operation.name for operation in described.authorized_operations or ()) or None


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
        topics = describe_topics(self._admin, self._topics)
        names = {
            partition: f"{topic.name} {partition.number} {topic.id}"
            for topic in topics
            for partition in topic.partitions
        }
        offline = {partition for topic in topics for partition in topic.offline}
        latest = list_offsets(self._admin, names.keys() - offline, LATEST)
        return PartitionEnds(
            at=at,
            names=names,
            ends={partition: end.offset for partition, end in latest.items()},
            leader_epochs={partition: known_epoch(end.leader_epoch) for partition, end in latest.items()},
        )

    def beginnings(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        earliest = list_offsets(self._admin, partitions, EARLIEST)
        return {partition: beginning.offset for partition, beginning in earliest.items()}
