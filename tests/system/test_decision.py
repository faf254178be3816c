"""The main job: events in, a decision out, and users routed by it."""

import json

import pytest
from msgspec.structs import replace

from tests.support import reference
from tests.support.metrics import sample
from tests.support.redis_servers import RedisServer
from tests.support.traffic import clear_winner, exposure, now
from tests.support.trial import SIGNUP, Trial
from tests.support.waiting import wait_for, wait_until_equal


@pytest.mark.parametrize("method", ["epoch", "glr"])
def test_a_decision_is_exported_routes_users_and_survives_a_restart(method, kafka):
    experiment = replace(SIGNUP, method=method, on_decision="ship_best")
    with (
        RedisServer("--appendonly", "yes", valkey=True) as redis,
        Trial(redis.url, kafka, experiment) as trial,
    ):
        consumer, allocator = trial.begin(), trial.allocator()
        assert sample(consumer, "trackstop_delta_hat", experiment="signup") == 1

        def assign(user):
            answer = allocator.json(f"/v1/assign?experiment=signup&user={user}")
            return answer["arm"], answer["in_experiment"]

        assert {assign(number) for number in range(60)} == {("control", True), ("new", True)}
        trial.send(clear_winner(experiment, 600))
        wait_for(lambda: sample(consumer, "trackstop_decided", experiment="signup") == 1, "the decision")
        wait_until_equal(lambda: {assign(number) for number in range(60)}, {("new", False)})
        assert sample(consumer, "trackstop_delta_hat", experiment="signup") <= 0.05
        assert sample(consumer, "trackstop_arm_verdict", arm="new", verdict="better") == 1

        # Evidence that alone would undo the verdict. Counting goes on; the verdict stays.
        trial.send([exposure(experiment, f"later-{number}", "new", now(), epoch=0) for number in range(1200)])
        trial.expect_exact()
        for service in (consumer, allocator):
            assert service.stop() == 0
            assert all(isinstance(json.loads(line), dict) for line in service.log.splitlines())
        redis.kill()
        redis.start()
        consumer, allocator = trial.consumer(), trial.allocator()

        report = trial.json("status", "signup")
        assert (report["state"], report["better"], report["arms"]["new"]["verdict"]) == (
            "decided",
            ["new"],
            "better",
        )
        assert report["delta_hat"] <= 0.05
        assert reference.cells_of(report) == reference.count_cells(experiment, trial.events)
        assert assign("newcomer") == ("new", False)
        wait_for(lambda: sample(consumer, "trackstop_decided", experiment="signup") == 1, "the metric")
