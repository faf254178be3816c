"""Audiences, `segment_by` and gradual ships, from the experiment file to each way of asking."""

import asyncio
import json
from urllib.parse import urlencode

import numpy as np
import pytest
from msgspec.structs import replace

from tests.allocator.example_plans import ARMS, NAME, PATIENT, follow, publish, stored, users, visit
from tests.allocator.http.test_server import figures
from tests.allocator.plans.test_gates import CROWD, answers, enrolled, has_share
from tests.allocator.plans.test_route import are_independent
from tests.support.commands import Trackstop, http
from tests.support.redis_servers import RedisServer
from tests.support.released import RELEASES, ReleasedTrackstop
from tests.support.waiting import wait_until_equal
from trackstop.config.experiment_schema import parse_experiment
from trackstop.planner import lifecycle
from trackstop.planner.publishing import open_epoch, plan_of
from trackstop_allocator import Allocator, AsyncAllocator, InvalidInputError

AUDIENCE = {"country": {"$in": ["DE", "FR"]}, "app.version": {"$vgte": "5.2.0"}, "staff": {"$ne": True}}
INSIDE = {"country": "DE", "app": {"version": "5.10.0"}, "staff": False}
OUTSIDE = [INSIDE | {"country": "US"}, INSIDE | {"app": {"version": "5.1.9"}}, INSIDE | {"staff": True}, {}]
COUNTRIES = {"segments": {"DE": {}, "FR": {}}, "segment_by": "country"}
SIZES = {"segments": {"1": {}, "2": {}}, "segment_by": "größe.x"}


def experiment(**keys):
    return parse_experiment({"name": NAME, "arms": list(ARMS), "metric": {"name": "purchase"}} | keys)


def plan(*, epoch=0, uid=7, state="running", serve=None, part=1.0, **keys):
    """As the planner writes it."""
    history = lifecycle.start(experiment(**keys), now=0, by="test")
    history = open_epoch(replace(history, state=state, serve=serve, serve_traffic=part), 1)
    return replace(plan_of(history, uid=uid, shards=16), epoch=epoch)


def outcomes(plan, attributes, names=None):
    crowd = [replace(visit(user), attributes=attributes) for user in names or users(60)]
    return {(answer.reason, answer.arm) for answer in answers(plan, crowd)}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"audience": AUDIENCE, "external": True}, "audience: .*another system"),
        (COUNTRIES | {"external": True}, "segment_by: .*another system"),
        ({"segment_by": "country"}, "segment_by: needs `segments`"),
        (COUNTRIES | {"mode": "oblivious"}, "segment_by: .*oblivious"),
        (COUNTRIES | {"mode": "active"}, "segment_by: .*active"),
    ],
)
def test_the_file_refuses_what_cannot_apply(keys, cause):
    with pytest.raises(InvalidInputError, match=cause):
        experiment(**keys)


def test_an_audience_of_everyone_requires_nothing_of_a_sidecar():
    assert plan(audience={}) == plan()


def test_overrides_come_before_the_audience_until_an_arm_ships():
    keys = {"audience": AUDIENCE, "overrides": {"qa": "long"}}
    assert outcomes(plan(**keys), {}, ["qa"]) == {("forced", "long")}
    assert outcomes(plan(state="stopped", serve="short", **keys), {}, ["qa"]) == {
        ("not_in_audience", "control")
    }


@pytest.mark.parametrize("state", ["decided", "stopped"])
def test_a_ship_stays_inside_the_audience(state):
    shipped = plan(audience=AUDIENCE, state=state, serve="short")
    assert outcomes(shipped, INSIDE) == {(state, "short")}
    for attributes in (*OUTSIDE, None):
        assert outcomes(shipped, attributes) == {("not_in_audience", "control")}


@pytest.mark.parametrize(("state", "serve"), [("paused", "short"), ("stopped", "control")])
def test_a_halt_is_the_same_inside_the_audience_and_outside(state, serve):
    halted = plan(audience=AUDIENCE, state=state, serve=serve)
    assert outcomes(halted, INSIDE) == outcomes(halted, {}) == {(state, "control")}


def reached(part):
    given = answers(plan(state="stopped", serve="short", part=part))
    assert {(answer.reason, answer.arm) for answer in given} <= {("stopped", "short"), ("stopped", "control")}
    return np.array([answer.arm == "short" for answer in given])


def test_a_larger_part_of_a_ship_has_its_share_and_everyone_of_a_smaller_one():
    before = np.zeros(len(CROWD), bool)
    for part in (0.01, 0.25, 1.0):
        after = reached(part)
        assert has_share(after, part)
        assert after[before].all()
        before = after


def test_the_part_of_a_ship_is_independent_of_the_arm_and_the_ramp():
    part = reached(0.3)
    assert are_independent(part, [answer.arm for answer in answers(plan())])
    assert are_independent(part, enrolled(plan(traffic=0.3)))


def test_a_gradual_ship_leaves_out_placeholders_and_those_outside_the_audience():
    nearly_all = plan(audience=AUDIENCE, state="stopped", serve="short", part=0.999)
    assert outcomes(nearly_all, INSIDE, ["undefined", "null"]) == {("stopped", "control")}
    assert outcomes(nearly_all, {}) == {("not_in_audience", "control")}


def test_an_enrolled_user_who_leaves_gets_the_control_and_no_exposure_also_without_redis(
    server, open_allocator, monkeypatch
):
    allocator = open_allocator()
    follow(server.client, plan(audience=AUDIENCE), allocator)
    exposed = []

    class Publisher:
        def expose(self, uid, visit, answer):
            exposed.append(visit.user)

    def ask(attributes, crowd=None):
        exposed.clear()
        with monkeypatch.context() as patch:
            patch.setattr(allocator._engine, "publisher", Publisher())
            return [allocator.assign(NAME, user, attributes=attributes) for user in crowd or users(20)]

    arms = [answer.arm for answer in ask(INSIDE)]
    assert set(arms) == set(ARMS)
    for _ in ("with Redis", "without"):
        left = ask(OUTSIDE[0], users(40))
        assert {(a.arm, a.in_experiment, a.reason) for a in left} == {("control", False, "not_in_audience")}
        assert not exposed
        assert [answer.arm for answer in ask(INSIDE)] == arms
        assert exposed == users(20)
        server.kill()
    assert all(answer.in_experiment for answer in ask(INSIDE, users(5, "new")))
    with pytest.raises(InvalidInputError, match="attributes must be a mapping"):
        ask([("country", "DE")])


@pytest.fixture(scope="module")
def site():
    with RedisServer(valkey=True) as server, Trackstop(redis_url=server.url) as commands:
        sizes, unused = plan(name="sizes", uid=8, **SIZES), plan(name="unused", uid=9)
        publish(server.client, plan(audience=AUDIENCE, **COUNTRIES), sizes, unused)
        yield server, commands.allocator("--deadline", f"{PATIENT}s")


def flat(attributes, prefix="attribute"):
    for name, value in attributes.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", value if isinstance(value, str) else json.dumps(value)


def evaluate(sidecar, key, context):
    path = f"/ofrep/v1/evaluate/flags/{key}".rstrip("/")
    return json.loads(http(sidecar.url + path, method="POST", body={"context": context})[1])


@pytest.fixture(params=["http", "ofrep", "bulk", "python", "asyncio"])
def ask(request, site):
    """Gives the reason and the segment, for a user who is new to each way of asking."""
    (server, sidecar), way = site, request.param

    def over_http(key, user, attributes, segment):
        query = urlencode(
            {"experiment": key, "user": user, "segment": segment or "", **dict(flat(attributes))}
        )
        return sidecar.json(f"/v1/assign?{query}")

    def over_ofrep(key, user, attributes, segment):
        found = evaluate(
            sidecar, key * (way == "ofrep"), {"targetingKey": user, "segment": segment} | attributes
        )
        return next(flag["metadata"] for flag in found.get("flags", [found]) if flag["key"] == key)

    def in_process(key, user, attributes, segment):
        answer = client.assign(key, user, segment, attributes=attributes)
        answer = asyncio.run(answer) if way == "asyncio" else answer
        return {"reason": answer.reason, "segment": answer.segment}

    def ask(key, user, attributes, segment=None):
        asker = {"http": over_http, "ofrep": over_ofrep, "bulk": over_ofrep}.get(way, in_process)
        answer = asker(key, f"{way}-{user}", attributes, segment)
        assert bool(stored(server.client, f"{way}-{user}")) == (answer["reason"] == "assigned") or key != NAME
        return answer["reason"], answer.get("segment")

    client = (AsyncAllocator if way == "asyncio" else Allocator)(server.url, deadline=PATIENT)
    yield ask
    asyncio.run(client.close()) if way == "asyncio" else client.close()


def test_every_way_of_asking_has_the_audience_and_the_segment(ask):
    assert {ask(NAME, "a", attributes) for attributes in OUTSIDE} == {("not_in_audience", None)}
    assert ask(NAME, "a", INSIDE) == ("assigned", "DE")
    assert ask(NAME, "a", INSIDE | {"country": "FR"}) == ("assigned", "DE")
    assert ask(NAME, "b", INSIDE, "FR") == ("assigned", "FR")
    assert ask("sizes", "c", {"größe": {"x": 3}}) == ask("sizes", "c", {}) == ("unknown_segment", None)
    assert ask("sizes", "c", {"größe": {"x": 2}}) == ("assigned", "2")


def test_one_bulk_request_serves_different_segments(site):
    flags = evaluate(site[1], "", {"targetingKey": "both", "größe": {"x": 1.0}} | INSIDE)["flags"]
    assert [flag["metadata"].get("segment") for flag in flags] == ["DE", "1", None]


def test_requests_are_counted_by_the_experiment_that_they_name(site):
    sidecar = site[1]
    before = figures(sidecar)
    sidecar.json("/v1/assign?experiment=sizes&user=u")
    for key in ("sizes", ""):
        evaluate(sidecar, key, {"targetingKey": "u"})
    added = {name: count - before[name] for name, count in figures(sidecar).items() if "requests_" in name}
    assert added == {f"requests_total {NAME}": 0, "requests_total sizes": 2, "requests_total unused": 0}


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_a_released_sidecar_enrols_nobody_ships_to_no_outsider_and_obeys_a_stop(
    release, released_source, server, open_allocator
):
    by_country = COUNTRIES | {"default_segment": "FR"}
    publish(server.client, plan(audience=AUDIENCE))
    enrolled = open_allocator()
    arms = {user: enrolled.assign(NAME, user, attributes=INSIDE).arm for user in users(10, "early")}
    with ReleasedTrackstop(release=release, redis_url=server.url) as released:
        sidecar = released.allocator("--deadline", f"{PATIENT}s")

        def ask(user):
            return sidecar.json(f"/v1/assign?experiment={NAME}&user={user}&attribute.country=US")

        assert {user: ask(user)["arm"] for user in arms} == arms
        steps = [
            ({"audience": AUDIENCE}, "user_limit", "control"),
            ({"audience": AUDIENCE, "traffic": 0.9999}, "user_limit", "control"),
            (by_country, "user_limit", "control"),
            ({"audience": AUDIENCE, "state": "decided", "serve": "short"}, "decided", "control"),
            ({"audience": AUDIENCE, "state": "stopped", "serve": "short"}, "stopped", "control"),
            ({"state": "stopped", "serve": "short", "part": 0.5}, "stopped", "control"),
            (by_country | {"state": "stopped", "serve": "short"}, "stopped", "short"),
        ]
        for epoch, (keys, reason, arm) in enumerate(steps, 1):
            publish(server.client, plan(epoch=epoch, **keys))
            wait_until_equal(lambda: ask("new")["epoch"], epoch)
            crowd = users(10) + list(arms) * ("state" in keys)
            assert {(a["reason"], a["arm"]) for a in map(ask, crowd)} == {(reason, arm)}
    assert not any(stored(server.client, user) for user in users(10))
