"""Redis drops keys. The ACL is one that forbids asking it whether it has."""

import json

import pytest

from tests.support import redis_servers
from tests.support.traffic import clear_winner
from tests.support.trial import SIGNUP, Trial


def evict(server):
    used = server.client.info("memory")["used_memory"]
    server.client.config_set("maxmemory-policy", "allkeys-lru")
    for less in range(20_000, used, 20_000):
        server.client.config_set("maxmemory", used - less)
        server.client.ping()
        if server.client.info("stats")["evicted_keys"] > 20:
            break
    server.client.config_set("maxmemory", 0)


def drop_one_bucket(server):
    assert server.client.delete(min(server.client.keys("trackstop:{0}:u:*")))


def drop_the_sums(server):
    assert server.client.delete("trackstop:{0}:rows")


def says_so(report):
    return "noeviction" in json.dumps(report["warnings"])


@pytest.mark.parametrize("fault", [evict, drop_one_bucket, drop_the_sums])
def test_lost_keys_are_told_and_no_verdict_falls_until_a_rebuild(fault, kafka):
    with redis_servers.acl() as redis, Trial(redis.url, kafka, SIGNUP) as trial:
        trial.begin()
        exposures = [event for event in clear_winner(SIGNUP, 2_000) if event["type"] == "exposure"]
        trial.send(exposures)
        trial.expect_exact()
        assert not says_so(trial.report())

        fault(redis.nodes[0])
        trial.send(exposures)
        trial.send(clear_winner(SIGNUP, 4_000))
        trial.wait_for_report(
            lambda report: sum(cell["mature_total"] for cell in report["cells"]) >= 1_200,
            "the winner to mature",
        )
        report = trial.wait_for_report(says_so, "the warning")
        assert not report["decided"]
        assert "rebuild" in trial.run("doctor", status=1).stdout

        trial.run("rebuild", SIGNUP.name)
        trial.expect_counted()
        assert not says_so(trial.wait_for_report(lambda report: report["decided"], "the verdict"))
