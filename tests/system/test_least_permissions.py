"""Everything works with exactly the ACLs that docs/production.md lists."""

import re
from dataclasses import replace

from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from tests.support import redis_servers
from tests.support.metrics import sample
from tests.support.tools import REPOSITORY
from tests.support.topics import admin, produce, read_topic
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for, wait_until_equal

PAGE = (REPOSITORY / "docs" / "production.md").read_text()


def documented_kafka_acls(kafka):
    """As (resource, name, operation), with this test's names in place of the defaults."""
    prefix = kafka.journal_topic.removesuffix(".journal")
    return [
        (resource, kafka.group if resource == "group" else name.replace("trackstop", prefix), operation)
        for resource, name, operations in re.findall(
            r"^\| (topic|group) \| `(\S+)` \| ([\w, ]+) \|", PAGE, re.M
        )
        for operation in operations.split(", ")
    ]


def rule(kind, resource, name, operation):
    allowed = AclOperation[re.sub("(?<=[a-z])(?=[A-Z])", "_", operation).upper()]
    where = (ResourceType[resource.upper()], name, ResourcePatternType.LITERAL)
    return kind(*where, "User:limited", "*", allowed, AclPermissionType.ALLOW)


def test_the_documented_acls_allow_every_command_and_check(apache_broker, apache_kafka):
    kafka, client = apache_kafka, admin(apache_kafka)
    for made in client.create_acls([rule(AclBinding, *acl) for acl in documented_kafka_acls(kafka)]).values():
        made.result(60)
    login = apache_broker.sasl_options | {"sasl.mechanism": "PLAIN", "sasl.username": "limited"}
    limited = replace(kafka, brokers=apache_broker.sasl_address, options=login)
    (redis_rules,) = re.findall(r"^~trackstop:\* .*$", PAGE, re.M)
    with redis_servers.acl(redis_rules) as redis, Trial(redis.url, limited, PATIENT) as trial:
        trial.kafka = kafka
        redis.nodes[0].client.config_set("save", "3600 1")
        consumer = trial.begin()
        produce(kafka, [b"no event"])
        trial.send_visits()
        trial.expect_counted()
        trial.run("rebuild", PATIENT.name)
        trial.expect_counted()
        trial.run("check", "--topic", kafka.conversions_topic)
        wait_for(lambda: read_topic(kafka, kafka.dead_letters_topic), "the dead letter")
        trial.run("dead-letters", "list")
        assert {check["status"] for check in trial.json("doctor")["checks"]} == {"ok", "warning"}
        assert sample(consumer, "trackstop_journal_healthy") == 1
        assert "authoriz" not in consumer.log.lower()

        (removed,) = client.delete_acls(
            [rule(AclBindingFilter, "topic", kafka.journal_topic, "Write")]
        ).values()
        removed.result(60)
        trial.run("pause", PATIENT.name)
        wait_until_equal(lambda: sample(consumer, "trackstop_journal_healthy"), 0)
        assert f"allows Write on the topic {kafka.journal_topic}" in trial.run("doctor", status=1).stdout
