"""Redis down, hung, slow, full or restored."""

import asyncio
import json
import random
from collections import Counter

import pytest
from msgspec.json import encode
from scipy import stats

from tests.allocator.example_plans import (
    ARMS,
    NAME,
    all_to,
    catch_up,
    follow,
    make_plan,
    publish,
    stored,
    users,
)
from tests.allocator.relay import SlowRelay
from tests.support.waiting import wait_for, wait_until_equal
from trackstop_allocator import Allocator, Assignment, AsyncAllocator, UnavailableError
from trackstop_allocator.common.keys import Keys

AWAY = "redis_unavailable"


def wait_for_recovery(allocator):
    probes = iter(users(10_000, "probe"))
    wait_for(lambda: allocator.assign(NAME, next(probes)).reason == "assigned", "the allocator to recover")


def test_with_redis_down_known_users_stay_and_new_ones_are_enrolled(server, open_allocator):
    publish(server.client, all_to("short"))
    allocator = open_allocator()
    allocator.assign(NAME, "known")
    follow(server.client, all_to("long", epoch=1), allocator)
    server.kill()
    assert allocator.assign(NAME, "new") == Assignment(NAME, "long", None, 1, True, AWAY)
    wait_until_equal(lambda: allocator.assign(NAME, "known"), Assignment(NAME, "short", None, 0, True, AWAY))


def test_an_idle_connection_that_redis_closed_is_no_outage(server, open_allocator):
    publish(server.client, all_to("short"))
    allocator = open_allocator()
    allocator.assign(NAME, "first")
    [claiming] = [each for each in server.client.client_list() if each["cmd"] == "eval"]
    server.client.client_kill_filter(_id=claiming["id"])
    assert allocator.assign(NAME, "second") == Assignment(NAME, "short", None, 0, True, "assigned")
    assert stored(server.client, "second") == (1, 0, 0)


def test_users_enrolled_in_an_outage_keep_their_arms_everywhere_afterwards(server, open_allocator):
    publish(server.client, all_to("short"))
    allocator = open_allocator()
    server.client.save()
    server.kill()
    crowd = users(700)
    assert {allocator.assign(NAME, user).reason for user in crowd} == {AWAY}
    server.start()
    wait_for(lambda: all(stored(server.client, user) for user in crowd), "the backlog")
    publish(server.client, all_to("long", epoch=1))
    other = open_allocator()
    assert {other.assign(NAME, user) for user in crowd} == {
        Assignment(NAME, "short", None, 0, True, "assigned")
    }


def test_a_stored_arm_wins_over_one_guessed_in_an_outage(server, open_allocator):
    publish(server.client, all_to("short"))
    first = open_allocator().assign(NAME, "u")
    publish(server.client, all_to("long", epoch=1))
    allocator = open_allocator()
    server.client.save()
    server.kill()
    assert allocator.assign(NAME, "u").arm == "long"
    server.start()
    wait_until_equal(lambda: allocator.assign(NAME, "u"), first)
    assert stored(server.client, "u") == (1, 0, 0)


def test_few_users_move_even_on_a_sidecar_that_never_saw_them(server, open_allocator):
    publish(server.client, make_plan((0.5, 0.5, 0)))
    first = open_allocator()
    before = [first.assign(NAME, user).arm for user in users(2_000)]
    publish(server.client, make_plan((0.45, 0.55, 0), epoch=1))
    second = open_allocator()
    server.kill()
    moves = Counter(zip(before, (second.assign(NAME, user).arm for user in users(2_000)), strict=True))
    assert moves["short", "control"] == 0
    assert stats.binomtest(moves["control", "short"], 2_000, 0.05).pvalue > 1e-4


def test_an_outage_does_not_let_an_arm_choose_its_users(server, open_allocator):
    """Neither arm changes who converts, but `short` drives away users who never would.

    Had answers in the outage been left out of the experiment, only those who came back would be counted.
    """
    publish(server.client, make_plan((0.5, 0.5, 0)))
    allocator = open_allocator()
    server.client.save()
    server.kill()
    chance = random.Random(0)
    converts = {user: chance.random() < 0.3 for user in users(3_000)}
    during = {user: allocator.assign(NAME, user) for user in converts}
    server.start()
    wait_for_recovery(allocator)
    returning = [user for user in converts if converts[user] or during[user].arm != "short"]
    after = {user: allocator.assign(NAME, user) for user in returning}

    def p_value(answers):
        counted = Counter((answer.arm, converts[u]) for u, answer in answers.items() if answer.in_experiment)
        return stats.fisher_exact([[counted[arm, False], counted[arm, True]] for arm in ARMS[:2]]).pvalue

    assert p_value(after | {user: answer for user, answer in during.items() if answer.in_experiment}) > 1e-3
    assert p_value(after) < 1e-30


def test_an_outage_enrols_nobody_after_a_decision(server, open_allocator):
    publish(server.client, make_plan(None, state="decided"))
    allocator = open_allocator()
    server.kill()
    assert allocator.assign(NAME, "u") == Assignment(NAME, "control", None, 0, False, AWAY)


def test_a_hung_redis_is_not_waited_for(server, open_allocator):
    """The sockets' own timeout is lifted, so only the deadline can end the wait."""
    publish(server.client, all_to("long"))
    with Allocator(f"{server.url}?socket_timeout=3600", deadline=0.25) as allocator:
        wait_for_recovery(allocator)
        server.process.freeze()
        # Were each to wait for the deadline, these would outlast the test's time limit.
        answers = {allocator.assign(NAME, user) for user in users(2_000)}
        assert answers == {Assignment(NAME, "long", None, 0, True, AWAY)}
        server.process.thaw()
        wait_for_recovery(allocator)
        wait_for(lambda: stored(server.client, "user-1999"), "the backlog")


def test_a_hung_redis_is_not_waited_for_by_the_async_client(server):
    publish(server.client, all_to("long"))

    async def ask():
        async with AsyncAllocator(f"{server.url}?socket_timeout=3600", deadline=0.5) as allocator:
            server.process.freeze()
            answers = await asyncio.gather(*(allocator.assign(NAME, user) for user in users(50)))
            server.process.thaw()
            return answers

    assert {(answer.arm, answer.reason) for answer in asyncio.run(ask())} == {("long", AWAY)}


def test_a_slow_redis_is_not_waited_for_but_still_stores_and_stops(server):
    publish(server.client, all_to("long"))
    with SlowRelay(server.port) as relay, Allocator(relay.url, deadline=0.2) as allocator:
        wait_for_recovery(allocator)
        relay.delay = 0.35
        assert {allocator.assign(NAME, user).reason for user in users(300)} == {AWAY}
        wait_for(lambda: stored(server.client, "user-299"), "the backlog")
        publish(server.client, make_plan(None, epoch=1, state="paused"))
        wait_until_equal(lambda: allocator.assign(NAME, "u").reason, "paused")
        relay.delay = 0
        publish(server.client, make_plan(epoch=2))
        wait_for_recovery(allocator)


@pytest.mark.parametrize(
    ("setting", "bad", "good"),
    [("maxmemory", 1, 0), ("min-replicas-to-write", 1, 0)],
    ids=["full", "read-only"],
)
def test_a_redis_that_refuses_writes_still_names_known_users(server, open_allocator, setting, bad, good):
    publish(server.client, all_to("short"))
    first = open_allocator().assign(NAME, "known")
    publish(server.client, all_to("long", epoch=1))
    server.client.config_set(setting, bad)
    allocator = open_allocator()
    assert allocator.assign(NAME, "new") == Assignment(NAME, "long", None, 1, True, AWAY)
    assert allocator.assign(NAME, "known") == first
    server.client.config_set(setting, good)
    wait_until_equal(lambda: stored(server.client, "new"), (2, 0, 1))


def test_a_restore_changes_no_answer_and_returning_users_are_stored_again(server, open_allocator):
    publish(server.client, all_to("control"))
    allocator = open_allocator()
    server.client.save()
    follow(server.client, all_to("short", epoch=1), allocator)
    first = allocator.assign(NAME, "u")
    follow(server.client, all_to("long", epoch=2), allocator)
    server.kill()
    wait_until_equal(lambda: allocator.assign(NAME, "u").reason, AWAY)
    server.start()
    catch_up(server.client, allocator)
    assert json.loads(server.client.hget(Keys().plans, NAME))["epoch"] == 0
    wait_until_equal(lambda: allocator.assign(NAME, "u"), first)
    wait_until_equal(lambda: (allocator.assign(NAME, "u"), stored(server.client, "u")), (first, (1, 0, 1)))
    assert allocator.assign(NAME, "new").epoch == 2


def test_an_emptied_redis_changes_no_answer(server, open_allocator):
    publish(server.client, all_to("short"))
    allocator = open_allocator()
    first = allocator.assign(NAME, "u")
    server.client.flushall()
    wait_until_equal(lambda: (allocator.assign(NAME, "u"), stored(server.client, "u")), (first, (1, 0, 0)))


def test_nothing_is_stored_later_for_an_experiment_that_has_stopped(server, open_allocator):
    other = make_plan(experiment="search", uid=8)
    publish(server.client, make_plan(), other)
    allocator = open_allocator()
    server.client.execute_command("ACL SETUSER default -hset +hmset")
    assert {allocator.assign(name, "u").reason for name in (NAME, "search")} == {AWAY}
    server.client.execute_command(
        "HMSET", Keys().plans, NAME, encode(make_plan(None, epoch=1, state="stopped"))
    )
    publish(server.client)
    wait_until_equal(lambda: allocator.assign(NAME, "u").reason, "stopped")
    server.client.execute_command("ACL SETUSER default +hset")
    wait_for(lambda: stored(server.client, "u", other), "the backlog")
    assert stored(server.client, "u") is None


def test_a_cold_start_with_no_plans_says_where_redis_should_be_and_recovers(server, open_allocator):
    server.kill()
    allocator = open_allocator()
    with pytest.raises(UnavailableError, match=f"Redis at 127.0.0.1:{server.port}"):
        allocator.assign(NAME, "u")
    server.start()
    follow(server.client, all_to("long"), allocator)
    wait_for_recovery(allocator)


def test_a_cold_start_uses_the_saved_plans(server, open_allocator, tmp_path):
    file = tmp_path / "new folder" / "plans.json"
    publish(server.client, all_to("short"))
    with open_allocator(saved_plans=file) as allocator:
        follow(server.client, all_to("long", epoch=1), allocator)
    server.kill()
    assert open_allocator(saved_plans=file).assign(NAME, "u") == Assignment(NAME, "long", None, 1, True, AWAY)
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("text", [b"", b'{"plans": [{"experiment": "checkout"}]}', b'{"plans":[{"\xff'])
def test_damaged_saved_plans_are_ignored_and_replaced(server, open_allocator, tmp_path, text):
    file = tmp_path / "plans.json"
    file.write_bytes(text)
    publish(server.client, all_to("long"))
    assert open_allocator(saved_plans=file).assign(NAME, "u").arm == "long"
    assert json.loads(file.read_bytes())["plans"][0]["arms"] == list(ARMS)


@pytest.mark.parametrize("name", ["checkout.toml", "checkout.toml/plans.json", "."])
def test_a_wrong_place_for_saved_plans_harms_no_file_and_no_answer(server, open_allocator, tmp_path, name):
    (tmp_path / "checkout.toml").write_text("name = 'checkout'")
    allocator = open_allocator(saved_plans=tmp_path / name)
    follow(server.client, all_to("long"), allocator)
    assert allocator.assign(NAME, "u").arm == "long"
    assert [file.read_text() for file in tmp_path.iterdir()] == ["name = 'checkout'"]
