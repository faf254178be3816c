"""No fault reverses a verdict, or publishes two different plans under one epoch."""

import json
from collections import defaultdict
from contextlib import contextmanager, suppress

import pytest
from msgspec.structs import replace

from tests.support.redis_servers import RedisServer
from tests.support.topics import read_topic
from tests.support.traffic import SECOND, clear_winner, exposure, now
from tests.support.trial import SIGNUP, Trial
from tests.support.waiting import repeating, wait_for
from trackstop_allocator.common.connection import REDIS_ERRORS
from trackstop_allocator.common.keys import Keys

THREE_ARMS = replace(SIGNUP, arms=("control", "new", "same"), delta=1e-4)
"""The third arm ties, so planning goes on after the second arm's verdict."""


def plan_in(redis):
    with suppress(*REDIS_ERRORS):
        return json.loads(redis.client.hget(Keys().plans, SIGNUP.name) or "null")


@contextmanager
def one_plan_an_epoch(redis):
    """Reads the plan as a very eager sidecar would."""
    seen = defaultdict(list)

    def look():
        if (plan := plan_in(redis)) and plan not in seen[plan["epoch"]]:
            seen[plan["epoch"]].append(plan)

    with repeating(look, interval=0.005):
        yield
    look()
    assert len(seen) > 1
    assert {epoch: plans for epoch, plans in seen.items() if len(plans) > 1} == {}


def verdict_in(report):
    return report["arms"]["new"]["verdict"]


def reach_a_verdict_and_then_evidence_against_it(trial):
    """A recount of all these events would give no verdict at all."""
    trial.send(clear_winner(trial.experiment, 900))
    trial.wait_for_report(lambda report: verdict_in(report) == "better", "the verdict")
    trial.send([exposure(SIGNUP, f"later-{number}", "new", now(), epoch=0) for number in range(1200)])
    trial.expect_counted()


@pytest.mark.parametrize("fault", ["older", "older, consumer killed", "empty"])
def test_a_verdict_and_the_plans_outlast_a_redis_that_forgets_them(fault, kafka):
    with RedisServer() as redis, Trial(redis.url, kafka, THREE_ARMS) as trial, one_plan_an_epoch(redis):
        consumer = trial.begin("--kafka-option", "group.instance.id=only")
        if fault != "empty":
            redis.client.save()
        reach_a_verdict_and_then_evidence_against_it(trial)
        epoch = plan_in(redis)["epoch"]
        if fault == "older, consumer killed":
            consumer.kill()
        redis.kill()
        redis.start()
        if not consumer.running:
            trial.consumer("--kafka-option", "group.instance.id=only")

        assert verdict_in(trial.wait_for_report(bool, "the first report")) == "better"
        trial.expect_exact()
        assert verdict_in(trial.report()) == "better"
        plan = plan_in(redis)
        assert plan["epoch"] >= epoch
        assert plan["probabilities"][1] == [0]


def test_a_stop_outlasts_a_restore(kafka):
    experiment = replace(THREE_ARMS, lateness=3600 * SECOND)
    with RedisServer() as redis, Trial(redis.url, kafka, experiment) as trial, one_plan_an_epoch(redis):
        trial.begin()
        redis.client.save()
        trial.run("stop", SIGNUP.name, "--serve", "same")
        wait_for(lambda: any(b"stopped" in page.value() for page in read_topic(kafka, kafka.journal_topic)))
        redis.kill()
        redis.start()
        wait_for(lambda: (plan_in(redis) or {}).get("serve") == "same", "the stop to be restored")
        assert trial.json("status", SIGNUP.name)["state"] == "stopped"


def test_an_order_given_to_a_restored_redis_before_its_repair_holds_and_reuses_no_epoch(kafka):
    with RedisServer() as redis, Trial(redis.url, kafka, THREE_ARMS) as trial, one_plan_an_epoch(redis):
        consumer = trial.begin()
        redis.client.save()
        reach_a_verdict_and_then_evidence_against_it(trial)
        consumer.stop()
        redis.kill()
        redis.start()
        trial.run("pause", SIGNUP.name)
        trial.consumer()
        report = trial.report()
        assert (report["state"], verdict_in(report)) == ("paused", "better")


def test_a_frozen_planner_that_wakes_publishes_nothing_stale(apache_kafka):
    with (
        RedisServer() as redis,
        Trial(redis.url, apache_kafka, THREE_ARMS) as trial,
        one_plan_an_epoch(redis),
    ):
        sleeper, successor = trial.begin(), trial.consumer()
        trial.wait_until_all_own_partitions()
        trial.send([exposure(SIGNUP, f"early-{number}", "same", now(), epoch=0) for number in range(20)])
        sleeper.freeze()
        successor.wait_for_log("planning here")
        reach_a_verdict_and_then_evidence_against_it(trial)
        trial.run("pause", SIGNUP.name)
        paused = plan_in(redis)
        sleeper.thaw()
        sleeper.wait_for_log("another consumer plans")
        trial.wait_until_all_own_partitions()
        assert plan_in(redis) == paused
        assert verdict_in(sleeper.json(f"/v1/experiments/{SIGNUP.name}")) == "better"


def test_a_consumer_that_slept_through_a_verdict_and_its_loss_keeps_it(apache_kafka):
    with (
        RedisServer() as redis,
        Trial(redis.url, apache_kafka, THREE_ARMS) as trial,
        one_plan_an_epoch(redis),
    ):
        sleeper = trial.begin()
        sleeper.freeze()
        redis.client.save()
        witness = trial.consumer()
        reach_a_verdict_and_then_evidence_against_it(trial)
        witness.stop()
        redis.kill()
        redis.start()
        sleeper.thaw()
        assert verdict_in(trial.wait_for_report(bool, "the first report")) == "better"
        trial.expect_counted()


def test_a_rebuild_keeps_a_verdict_that_its_recount_would_not_give(kafka):
    with RedisServer() as redis, Trial(redis.url, kafka, THREE_ARMS) as trial, one_plan_an_epoch(redis):
        trial.begin()
        reach_a_verdict_and_then_evidence_against_it(trial)
        trial.run("rebuild", SIGNUP.name)
        trial.expect_exact()
        assert verdict_in(trial.report()) == "better"
