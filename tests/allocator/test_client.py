"""The Python clients, on a Redis that is well."""

import asyncio
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from uuid import UUID

import numpy as np
import pytest
import redis

import trackstop_allocator
from tests.allocator.example_plans import (
    ARMS,
    NAME,
    PATIENT,
    all_to,
    catch_up,
    follow,
    make_plan,
    publish,
    publish_text,
    stored,
    users,
    withdraw,
)
from trackstop_allocator import (
    Allocator,
    Assignment,
    AsyncAllocator,
    InvalidInputError,
    UnavailableError,
    UnknownExperimentError,
)

SEGMENTS = ("mobile", "desktop")


def test_a_first_assignment_is_stored_where_the_consumer_reads_it(any_redis_url):
    with redis.Redis.from_url(any_redis_url) as client:
        publish(client, all_to("long", segments=SEGMENTS, epoch=4))
        with Allocator(any_redis_url, deadline=PATIENT) as allocator:
            answer = allocator.assign(NAME, "u", "desktop")
        assert answer == Assignment(NAME, "long", "desktop", 4, True, "assigned")
        assert stored(client, "u") == (2, 1, 4)


@pytest.mark.parametrize("segment", ["mobile", "desktop", "watch", None])
def test_a_user_keeps_arm_segment_and_epoch_in_every_process(server, open_allocator, segment):
    publish(server.client, all_to("short", segments=SEGMENTS))
    allocator = open_allocator()
    first = allocator.assign(NAME, "u", "mobile")
    follow(server.client, all_to("long", segments=SEGMENTS, epoch=1), allocator)
    assert allocator.assign(NAME, "u", segment) == open_allocator().assign(NAME, "u", segment) == first
    assert allocator.assign(NAME, "v", "mobile") == Assignment(NAME, "long", "mobile", 1, True, "assigned")


def test_the_active_mode_repeats_the_segment_that_it_drew(server, open_allocator):
    publish(server.client, make_plan(segments=SEGMENTS, segment_probabilities=(0, 1)))
    first = open_allocator().assign(NAME, "u")
    publish(server.client, make_plan(segments=SEGMENTS, segment_probabilities=(1, 0), epoch=1))
    assert first.segment == "desktop"
    assert open_allocator().assign(NAME, "u", "mobile") == first


def test_a_user_pushed_out_of_the_cache_keeps_their_arm(server, open_allocator):
    publish(server.client, all_to("short"))
    allocator = open_allocator(cache_size=8)
    first = [allocator.assign(NAME, user) for user in users(100)]
    follow(server.client, all_to("long", epoch=1), allocator)
    assert [allocator.assign(NAME, user) for user in users(100)] == first


def test_racing_sidecars_agree_even_when_their_draws_differ(server, open_allocator):
    publish(server.client, all_to("short", segments=SEGMENTS, probabilities=((0, 0), (1, 0), (0, 1))))
    start = threading.Barrier(2, timeout=60)

    def race(allocator, segment):
        return [(start.wait(), allocator.assign(NAME, user, segment))[1] for user in users(300)]

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(race, (open_allocator(), open_allocator()), SEGMENTS)
    assert first == second
    assert [ARMS.index(answer.arm) for answer in first] == [stored(server.client, u)[0] for u in users(300)]


def test_threads_get_their_own_users_answers(server, open_allocator):
    publish(server.client, make_plan())
    allocator = open_allocator(cache_size=64)
    crowd = users(400) * 5
    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(lambda user: allocator.assign(NAME, user), crowd))
    arms = {user: ARMS[stored(server.client, user)[0]] for user in set(crowd)}
    assert [(answer.arm, answer.reason) for answer in answers] == [(arms[u], "assigned") for u in crowd]


@pytest.mark.parametrize(
    ("user", "text"), [(42, "42"), (42.0, "42"), (np.int64(42), "42"), (UUID(int=1), None)]
)
def test_an_id_is_its_text(server, open_allocator, user, text):
    publish(server.client, all_to("long"))
    open_allocator().assign(NAME, user)
    assert stored(server.client, text or "00000000-0000-0000-0000-000000000001") == (2, 0, 0)


@pytest.mark.parametrize("user", ["", " ", None, True, 1.5, 1e300, b"u", "\ud800", "u" * 1_025, 10**2_000])
def test_an_unusable_id_is_refused(server, open_allocator, user):
    publish(server.client, make_plan())
    with pytest.raises(InvalidInputError, match="the user"):
        open_allocator().assign(NAME, user, fallback="control")


@pytest.mark.parametrize(
    ("change", "known", "new"),
    [
        ({"state": "paused"}, ("control", False, "paused"), ("control", False, "paused")),
        ({"state": "stopped", "serve": "long"}, ("long", False, "stopped"), ("long", False, "stopped")),
        ({"state": "decided", "serve": "long"}, ("long", False, "decided"), ("long", False, "decided")),
        ({"state": "decided"}, ("short", True, "assigned"), ("control", False, "decided")),
        ({}, ("short", True, "assigned"), ("control", False, "user_limit")),
        ({"external": True}, ("control", False, "external"), ("control", False, "external")),
        (
            {"disabled": ("short",), "probabilities": ((0,), (0,), (1,))},
            ("control", False, "disabled"),
            ("long", True, "assigned"),
        ),
    ],
)
def test_a_change_of_state_reaches_known_and_new_users(server, open_allocator, change, known, new):
    publish(server.client, all_to("short"))
    warm = open_allocator()
    warm.assign(NAME, "known")
    follow(server.client, make_plan(None, epoch=1, **change), warm)
    for allocator in (warm, open_allocator()):
        answers = [allocator.assign(NAME, user) for user in ("known", "new")]
        assert [(answer.arm, answer.in_experiment, answer.reason) for answer in answers] == [known, new]
    assert bool(stored(server.client, "new")) == new[1]


def test_a_pause_forgets_nobody_and_enrols_nobody(server, open_allocator):
    publish(server.client, all_to("short"))
    allocator = open_allocator()
    first = allocator.assign(NAME, "known")
    follow(server.client, make_plan(None, epoch=1, state="paused"), allocator)
    allocator.assign(NAME, "new")
    follow(server.client, all_to("long", epoch=2), allocator)
    assert allocator.assign(NAME, "known") == first
    assert allocator.assign(NAME, "new") == Assignment(NAME, "long", None, 2, True, "assigned")


def test_an_unknown_segment_gets_the_control_and_may_enrol_later(server, open_allocator):
    publish(server.client, all_to("long", segments=SEGMENTS))
    allocator = open_allocator()
    assert allocator.assign(NAME, "u", "tv") == Assignment(NAME, "control", None, 0, False, "unknown_segment")
    assert allocator.assign(NAME, "u", "mobile") == Assignment(NAME, "long", "mobile", 0, True, "assigned")


def test_a_deleted_experiment_goes_and_its_successor_starts_afresh(server, open_allocator):
    publish(server.client, all_to("short", epoch=9))
    allocator = open_allocator()
    allocator.assign(NAME, "u")
    withdraw(server.client, NAME)
    catch_up(server.client, allocator)
    with pytest.raises(UnknownExperimentError):
        allocator.assign(NAME, "u")
    assert allocator.assign(NAME, "u", fallback="old") == Assignment(NAME, "old", None, 0, False, "no_plan")
    follow(server.client, all_to("long", uid=8), allocator)
    assert allocator.assign(NAME, "u").arm == "long"


def test_an_unreadable_plan_leaves_the_good_one_in_use(server, open_allocator):
    publish(server.client, all_to("short"))
    allocator = open_allocator()
    publish_text(server.client, NAME, b'{"experiment": "checkout", "arms": []')
    catch_up(server.client, allocator)
    assert allocator.assign(NAME, "u").arm == "short"
    with pytest.raises(UnavailableError, match="cannot be read"):
        open_allocator().assign(NAME, "u")


def test_the_async_client_gives_the_same_answers_in_one_loop_after_another(server, open_allocator):
    publish(server.client, make_plan())
    allocator = AsyncAllocator(server.url, deadline=PATIENT)

    async def ask(crowd):
        return await asyncio.gather(*(allocator.assign(NAME, user) for user in crowd))

    async def ask_and_close(crowd):
        async with allocator:
            assert (await allocator.assign("other", "u", fallback="old")).arm == "old"
            return await ask(crowd)

    answers = asyncio.run(ask(users(600))) + asyncio.run(ask_and_close(users(5, "late")))
    reference = open_allocator()
    assert answers == [reference.assign(NAME, user) for user in users(600) + users(5, "late")]


def test_a_cancelled_request_does_not_disturb_its_neighbours(server):
    publish(server.client, all_to("long"))

    async def ask():
        async with AsyncAllocator(server.url, deadline=PATIENT) as allocator:
            tasks = [asyncio.create_task(allocator.assign(NAME, user)) for user in users(3)]
            await asyncio.sleep(0)
            tasks[0].cancel()
            return await asyncio.gather(*tasks[1:])

    assert [(answer.arm, answer.reason) for answer in asyncio.run(ask())] == [("long", "assigned")] * 2


def test_closing_leaves_no_thread(server):
    before = set(threading.enumerate())
    Allocator(server.url).close()
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    ("suffix", "options", "message"),
    [
        ("", {"deadline": 0}, "deadline"),
        ("", {"deadline": float("nan")}, "deadline"),
        ("", {"cache_size": -1}, "cache size"),
        ("?colour=red", {}, "unknown option"),
        (":x", {}, "URL cannot be read"),
    ],
)
def test_a_bad_setting_is_refused_at_once(server, suffix, options, message):
    with pytest.raises(InvalidInputError, match=message):
        Allocator(server.url + suffix, **options)


def test_every_public_name_exists_and_importing_the_package_loads_none_of_redis():
    assert all(hasattr(trackstop_allocator, name) for name in trackstop_allocator.__all__)
    check = "import sys, trackstop_allocator; sys.exit('redis' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
