"""A ramp that is lowered, with Redis well and away, and a released sidecar under the new plans."""

from contextlib import closing

import pytest

from tests.allocator.example_plans import (
    ARMS,
    NAME,
    PATIENT,
    all_to,
    follow,
    gated,
    make_plan,
    publish,
    stored,
    users,
)
from tests.support.released import ReleasedTrackstop
from tests.support.waiting import wait_for, wait_until_equal
from trackstop.config.experiment_schema import parse_experiment
from trackstop.service.experiments import Experiments

CROWD = users(120)
AT_HALF = gated(make_plan(), traffic=0.5, highest_traffic=0.5)
LOWERED = gated(all_to("long", epoch=1), traffic=0.0, highest_traffic=0.5)


def enrolled(allocator, tokens=None):
    answers = {user: allocator.assign(NAME, user, token=(tokens or {}).get(user)) for user in CROWD}
    return {user: (answer.arm, answer.epoch) for user, answer in answers.items() if answer.in_experiment}


def test_lowering_moves_no_known_user_and_enrols_no_new_one(server, open_allocator):
    publish(server.client, AT_HALF)
    first = open_allocator()
    before = enrolled(first)
    assert {user for user in CROWD if stored(server.client, user)} == before.keys() != set(CROWD)
    follow(server.client, LOWERED, first)
    second = open_allocator()
    assert enrolled(first) == enrolled(second) == before
    assert {second.assign(NAME, user).reason for user in users(50, "new")} == {"not_in_traffic"}
    server.kill()
    wait_for(lambda: first.assign(NAME, next(iter(before))).reason == "redis_unavailable", "the outage")
    assert enrolled(first) == before


@pytest.mark.parametrize("stateless", [False, True])
def test_a_token_keeps_its_user_under_a_lowered_ramp_with_redis_away(server, open_allocator, stateless):
    publish(server.client, AT_HALF)
    first = open_allocator(token_secret="s", stateless=stateless)
    before, tokens = enrolled(first), {user: first.assign(NAME, user).token for user in CROWD}
    publish(server.client, LOWERED)
    second = open_allocator(token_secret="s", stateless=stateless)
    server.kill()
    assert enrolled(second) == {}
    assert enrolled(second, tokens) == before != {}


def test_with_redis_away_the_ramp_enrols_the_same_users(server, open_allocator):
    publish(server.client, AT_HALF)
    expected, allocator = enrolled(open_allocator()), open_allocator()
    server.kill()
    assert enrolled(allocator) == expected
    assert {allocator.assign(NAME, user).reason for user in CROWD if user not in expected} == {
        "not_in_traffic"
    }


def experiment(name=NAME, **fields):
    return parse_experiment({"name": name, "arms": list(ARMS), "metric": {"name": "purchase"}} | fields)


@pytest.fixture
def experiments(server):
    with closing(Experiments(server.url)) as experiments:
        yield experiments


def test_edits_of_the_traffic_keep_everyone_who_was_enrolled(experiments, open_allocator):
    found = []
    for traffic in ("30%", "70%", "10%", "0%", "100%"):
        experiments.apply(experiment(traffic=traffic), by="test")
        found.append(enrolled(open_allocator()))
    assert 0 < len(found[0]) < len(found[1]) < len(found[4]) == len(CROWD)
    assert found[0].items() <= found[1].items() <= found[4].items()
    assert found[1] == found[2] == found[3]


def test_a_user_whom_the_ramp_never_reached_needs_no_redis(server, experiments, open_allocator):
    experiments.apply(experiment(traffic="0%"), by="test")
    allocator = open_allocator()
    server.kill()
    assert {allocator.assign(NAME, user).reason for user in CROWD} == {"not_in_traffic"}


def test_a_released_sidecar_enrols_nobody_under_a_ramp_or_a_layer_and_obeys_a_stop(
    released_source, server, experiments, open_allocator, tmp_path
):
    flags = {"overrides": {"qa": "long"}, "values": dict(zip(ARMS, [{"a": [1]}, {}, {}], strict=True))}
    experiments.apply(experiment(), by="test")
    experiments.apply(experiment("layered", layer={"name": "page", "range": [0, 0.5]}), by="test")
    saved = tmp_path / "plans.json"
    with ReleasedTrackstop(redis_url=server.url) as released:
        old = released.allocator("--deadline", f"{PATIENT}s", "--token-secret", "s", "--saved-plans", saved)

        def ask(user, name=NAME):
            return old.json(f"/v1/assign?experiment={name}&user={user}")

        known = {user: ask(user) for user in users(20, "early")}
        experiments.apply(experiment(traffic="50%", **flags), by="test")
        probes = iter(users(10_000, "probe"))
        wait_until_equal(lambda: ask(next(probes))["reason"], "user_limit")
        for name in (NAME, "layered"):
            assert {(a["arm"], a["in_experiment"]) for a in (ask(u, name) for u in [*CROWD, "qa"])} == {
                ("control", False)
            }
        assert {user: ask(user) for user in known} == known

        # It serves those whom a new sidecar enrols, and a new one can go on from its file and its tokens.
        ramped = enrolled(open_allocator())
        assert {user: (a["arm"], a["epoch"]) for user in CROWD if (a := ask(user))["in_experiment"]} == ramped
        wait_for(lambda: b"gated_probabilities" in saved.read_bytes() and b'"qa"' in saved.read_bytes())
        copy = tmp_path / "copy.json"
        copy.write_bytes(saved.read_bytes())

        experiments.stop(NAME, serve="short", by="test", reason="")
        wait_until_equal(lambda: {(ask(u)["arm"], ask(u)["reason"]) for u in known}, {("short", "stopped")})
        assert "ignored" not in old.log
    server.kill()
    new = open_allocator(saved_plans=copy, token_secret="s")
    assert enrolled(new) == ramped != {}
    assert new.assign(NAME, "qa").reason == "forced"
    assert all(new.assign(NAME, user, token=a["token"]).token == a["token"] for user, a in known.items())
