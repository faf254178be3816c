"""Many consumers, and Redis as production runs it."""

import pytest

from tests.support import redis_servers, reference
from tests.support.commands import Trackstop
from tests.support.metrics import series
from tests.support.trial import Trial
from tests.support.waiting import wait_until_equal


def is_planning(consumer):
    log = consumer.log
    return log.rfind("planning here") > log.rfind("another consumer plans")


def test_consumers_share_the_partitions_come_and_go_and_report_the_same_figures(redis_url, any_kafka):
    with Trial(redis_url, any_kafka) as trial:
        first = trial.begin()
        trial.send_visits()
        others = [trial.consumer(wait=False) for _ in range(2)]
        for consumer in others:
            trial.send_visits()
            consumer.wait_until_ready()
        trial.wait_until_all_own_partitions()
        trial.send_visits()
        trial.expect_counted()
        wait_until_equal(lambda: sum(map(is_planning, trial.consumers)), 1)

        assert first.stop() == 0
        trial.send_visits()
        trial.expect_exact()
        expected = reference.count_cells(trial.experiment, trial.events)
        lifts = {name: arm["lift"] for name, arm in trial.report()["arms"].items() if name != "control"}
        for consumer in others:
            assert reference.cells_of(consumer.json("/v1/experiments/revenue"), mature=True) == expected

            def exported(consumer=consumer):
                return {labels["arm"]: value for labels, value in series(consumer, "trackstop_arm_lift")}

            wait_until_equal(exported, pytest.approx(lifts))
        wait_until_equal(lambda: sum(map(is_planning, others)), 1)


@pytest.mark.parametrize("deploy", ["cluster", "sentinel", "tls", "acl"])
def test_every_part_works_on_production_redis(deploy, kafka):
    patient = {"TRACKSTOP_DEADLINE": "20s"}
    with getattr(redis_servers, deploy)() as redis, Trial(redis.url, kafka, env=patient) as trial:
        consumer, allocator = trial.begin(), trial.allocator()
        trial.send_visits(1000)
        answer = allocator.json("/v1/assign?experiment=revenue&user=ann&segment=mobile")
        assert (answer["in_experiment"], answer["reason"]) == (True, "assigned")
        trial.expect_exact()
        if deploy == "cluster":
            keys = [node.client.dbsize() for node in redis.nodes]
            assert min(keys) > sum(keys) / 10
        shown = [consumer.get(path) for path in ("/", "/metrics", "/readyz")]
        shown += [allocator.get(path) for path in ("/metrics", "/readyz")]
        trial.run("delete", "revenue", "--yes")
        assert "s3cr3t" not in repr([consumer.log, allocator.log, shown])


def test_a_wrong_redis_password_is_named_as_the_cause_but_not_shown():
    with redis_servers.acl() as redis:
        said = Trackstop(redis_url=redis.url.replace("s3cr3t", "s3cr3t-not")).run("list", status=2).stderr
    assert f"127.0.0.1:{redis.nodes[0].port}" in said
    assert "password" in said
    assert "s3cr3t" not in said


def test_a_certificate_that_is_not_trusted_is_refused():
    with redis_servers.tls() as redis:
        said = Trackstop(redis_url=redis.url.partition("?")[0]).run("list", status=2).stderr
    assert "certificate" in said
    assert "Traceback" not in said
