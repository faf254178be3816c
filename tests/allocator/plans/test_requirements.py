"""A plan that requires a feature, at sidecars that have it and at those that lack it."""

import pytest
from msgspec import json
from msgspec.structs import replace

from tests.allocator.example_plans import NAME, PATIENT, all_to, make_plan, publish, stored, users
from tests.allocator.http.test_server import figures
from tests.allocator.plans.test_gates import answers
from tests.support.released import ReleasedTrackstop
from tests.support.waiting import wait_until_equal
from trackstop_allocator import InvalidInputError
from trackstop_allocator.plans import plan as plans
from trackstop_allocator.plans.plan import Requirement, read_plan

NEEDS = Requirement(features=("one", "two"), split=all_to("short").split)
RUNNING = make_plan(None, epoch=1, requires=NEEDS)
SHIPS = replace(NEEDS, split=None, serve="short")
DECIDED = make_plan(None, epoch=2, state="decided", serve="control", requires=SHIPS)
STOPPED = replace(DECIDED, epoch=3, state="stopped")


def test_a_plan_without_a_requirement_has_no_key_for_one():
    assert b"requires" not in json.encode(make_plan())


@pytest.mark.parametrize(
    ("plan", "with_all", "with_one"),
    [
        (RUNNING, ("assigned", "short"), ("unsupported_plan", "control")),
        (all_to("long", requires=NEEDS), ("assigned", "short"), ("unsupported_plan", "control")),
        (DECIDED, ("decided", "short"), ("decided", "control")),
        (STOPPED, ("stopped", "short"), ("stopped", "control")),
        (replace(STOPPED, serve="short"), ("stopped", "short"), ("stopped", "short")),
    ],
)
def test_the_required_split_and_arm_need_every_feature(monkeypatch, plan, with_all, with_one):
    for features, expected in (({"one", "two"}, with_all), ({"one"}, with_one)):
        monkeypatch.setattr(plans, "FEATURES", features)
        assert {(a.reason, a.arm) for a in answers(read_plan(json.encode(plan)))} == {expected}


@pytest.mark.parametrize("fault", [{"serve": "other"}, {"split": ((1.0,),)}])
def test_the_required_part_is_checked_only_by_a_sidecar_that_would_use_it(monkeypatch, fault):
    document = json.encode(replace(STOPPED, requires=replace(SHIPS, **fault)))
    assert read_plan(document).state == "stopped"
    monkeypatch.setattr(plans, "FEATURES", {"one", "two"})
    with pytest.raises(InvalidInputError, match="cannot be used"):
        read_plan(document)


def assert_enrols_nobody_and_stops(server, sidecar, *, reason):
    def ask(user):
        answer = sidecar.json(f"/v1/assign?experiment={NAME}&user={user}")
        return answer["reason"], answer["arm"]

    assert ask("early") == ("assigned", "long")
    publish(server.client, RUNNING)
    probes = iter(users(100_000, "probe"))
    wait_until_equal(lambda: ask(next(probes)), (reason, "control"))
    assert {ask(user) for user in users(20)} == {(reason, "control")}
    assert not any(stored(server.client, user) for user in users(20))
    assert ask("early") == ("assigned", "long")
    for plan in (DECIDED, STOPPED):
        publish(server.client, plan)
        wait_until_equal(lambda: {ask("early"), ask("new")}, {(plan.state, "control")})


def test_a_sidecar_without_the_feature_enrols_nobody_says_so_once_and_obeys_a_stop(server, commands):
    publish(server.client, all_to("long"))
    sidecar = commands.allocator()
    assert figures(sidecar)["unsupported_plans"] == 0
    assert_enrols_nobody_and_stops(server, sidecar, reason="unsupported_plan")
    assert figures(sidecar)["unsupported_plans"] == 1
    assert figures(sidecar)["answers_total unsupported_plan"] > 20
    [warning] = [json.decode(line) for line in sidecar.log.splitlines() if "later release" in line]
    assert (warning["experiment"], warning["features"]) == (NAME, ["one", "two"])


def test_a_released_sidecar_enrols_nobody_and_obeys_a_stop(released_source, server):
    publish(server.client, all_to("long"))
    with ReleasedTrackstop(redis_url=server.url) as released:
        sidecar = released.allocator("--deadline", f"{PATIENT}s")
        assert_enrols_nobody_and_stops(server, sidecar, reason="user_limit")
