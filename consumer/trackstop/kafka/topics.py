"""Makes the topics that are missing."""

import time

import structlog
from confluent_kafka import KafkaError
from confluent_kafka.admin import AdminClient, NewTopic  # type: ignore[attr-defined]

from trackstop.kafka import clients, cluster
from trackstop.kafka.scanning import first_record_time as first_record_time
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import UnavailableError

log = structlog.get_logger()

EVENT_PARTITIONS = 6
SAFE_REPLICAS = 3

_CLUSTER_DEFAULT = -1


class TooFewBrokersError(UnavailableError):
    """The cluster's default replication needs more brokers than are up."""


def ensure_topics(settings: KafkaSettings) -> None:
    """Blocks until they exist. Topics that are there stay as they are. Raises UnavailableError."""
    clients.require_kafka(settings)
    wanted = {
        settings.journal_topic: (1, {"cleanup.policy": "compact"}),
        settings.dead_letters_topic: (1, {}),
        settings.exposures_topic: (EVENT_PARTITIONS, {}),
        settings.conversions_topic: (EVENT_PARTITIONS, {}),
    }
    admin = clients.Admin(settings)
    found = admin.ask(lambda client: client.list_topics(timeout=clients.TIMEOUT))
    missing = wanted.keys() - found.topics.keys()
    if not missing:
        return
    choices = _replica_choices(admin, brokers=len(found.brokers))

    def make(replicas: int) -> None:
        topics = [NewTopic(name, wanted[name][0], replicas, config=wanted[name][1]) for name in missing]
        admin.ask(lambda client: _create(client, settings, topics))
        if replicas != _CLUSTER_DEFAULT and replicas < SAFE_REPLICAS:
            log.warning(
                "topics made with too few replicas to outlast the loss of brokers",
                topics=sorted(missing),
                replicas=replicas,
            )

    try:
        make(choices[0])
    except TooFewBrokersError:
        if len(set(choices)) == 1:
            raise
        make(choices[1])


def _replica_choices(admin: clients.Admin, *, brokers: int) -> list[int]:
    """Numbers of replicas to try, in order. A topic keeps its number, so a broker that is down must count."""
    default = cluster.broker_settings(admin).get("default.replication.factor")
    if default and int(default) >= SAFE_REPLICAS:
        return [_CLUSTER_DEFAULT]
    one_on_each = min(SAFE_REPLICAS, brokers)
    if default is None and brokers > 1:  # Kafka takes this if the cluster has that many brokers, up or down.
        return [SAFE_REPLICAS, one_on_each]
    return [one_on_each]


def _create(client: AdminClient, settings: KafkaSettings, topics: list[NewTopic]) -> None:
    for name, made in client.create_topics(topics, request_timeout=3 * clients.TIMEOUT).items():
        code = clients.code_of(made.exception())
        if code not in (None, KafkaError.TOPIC_ALREADY_EXISTS):
            kind = TooFewBrokersError if code == KafkaError.INVALID_REPLICATION_FACTOR else UnavailableError
            cause = clients.explain(settings, made.exception())
            raise kind(f"Kafka at {settings.brokers} cannot make the topic {name}: {cause}")
    names, deadline = {topic.topic for topic in topics}, time.monotonic() + clients.TIMEOUT
    while names - client.list_topics(timeout=clients.TIMEOUT).topics.keys():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.05)
