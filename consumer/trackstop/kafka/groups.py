"""How a consumer joins its group, and how members show which store they count into."""

import re
from collections.abc import Collection
from typing import Any

from confluent_kafka import Consumer, TopicPartition

from trackstop.kafka import clients
from trackstop.kafka.cluster import Group, Member
from trackstop_allocator.common.settings import KafkaSettings

_SESSION_SECONDS = 10
_BROKERS_SESSION_SECONDS = 45
"""Kafka's default under the `consumer` protocol, where no client can set it."""
_CLASSIC_GROUP = {
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": _SESSION_SECONDS * 1_000,
    "heartbeat.interval.ms": 1_000,
}
_STORE_IN_CLIENT_ID = re.compile(r"\.store-([0-9a-f]+)$")


def make_member(settings: KafkaSettings, store: str) -> Consumer:
    """A consumer that is yet to subscribe. An offset that is out of range is an error to it."""
    config: dict[str, Any] = {"auto.offset.reset": "error"} | (
        _CLASSIC_GROUP if _is_classic(settings) else {}
    )
    client_id = f"{settings.options.get('client.id', clients.CLIENT_ID)}.store-{store}"
    return clients.make_consumer(settings, config, client_id=client_id)


def accept(consumer: Consumer, settings: KafkaSettings, assigned: list[TopicPartition]) -> None:
    """Take the partitions that a rebalance gives, in the way that its strategy wants."""
    if settings.options.get("partition.assignment.strategy", "cooperative").startswith("cooperative"):
        consumer.incremental_assign(assigned)
    else:
        consumer.assign(assigned)


def session_seconds(settings: KafkaSettings) -> float:
    """How long a member that has died keeps its partitions."""
    if not _is_classic(settings):
        return _BROKERS_SESSION_SECONDS
    given = settings.options.get("session.timeout.ms", "")
    return int(given) / 1_000 if given.isdecimal() else _SESSION_SECONDS


def store_of(member: Member) -> str | None:
    """None for another program, or a consumer of an earlier release."""
    named = _STORE_IN_CLIENT_ID.search(member.client_id)
    return named[1] if named else None


def sharing_with_another_store(
    settings: KafkaSettings, group: Group, topics: Collection[str], store: str
) -> str | None:
    """A sentence, if a consumer of another store takes a part of these topics."""
    for member in group.members:
        if store_of(member) not in (None, store) and not member.topics.isdisjoint(topics):
            return describe_sharing(settings, f"a consumer of another store, on {member.host}")
    return None


def describe_sharing(settings: KafkaSettings, other: str) -> str:
    return (
        f"The Kafka group {settings.group} is shared with {other}, which takes events that this store needs: "
        "give each installation its own --namespace or --group."
    )


def _is_classic(settings: KafkaSettings) -> bool:
    return settings.options.get("group.protocol") != "consumer"
