import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.allocator.example_plans import NAME, all_to, follow, make_plan, publish, stored
from trackstop_allocator.sticky.tokens import Tokens

PACKED = b"\1\0\0\0\0\0\3"


def test_a_token_fits_a_cookie_and_any_one_changed_character_voids_it():
    tokens = Tokens("secret")
    token = tokens.issue(b"salt", "u", PACKED)
    assert re.fullmatch(r"[\w-]{32}", token, re.ASCII)
    assert tokens.read(b"salt", "u", token) == PACKED
    changed = {token[:at] + other + token[at + 1 :] for at in range(32) for other in ("A", "_", "=", "é", "")}
    assert {tokens.read(b"salt", "u", each) for each in changed - {token}} == {None}


@given(st.text("Aa0_-=+/ \n\0é\ud800", min_size=31, max_size=33))
def test_any_other_text_is_refused_quietly(text):
    assert Tokens("secret").read(b"salt", "u", text) is None


def test_a_token_keeps_an_arm_with_nothing_stored(server, open_allocator):
    publish(server.client, all_to("short", segments=("a", "b"), epoch=3))
    first = open_allocator(stateless=True).assign(NAME, 42, "b")
    publish(server.client, all_to("long", segments=("a", "b"), epoch=4))
    assert open_allocator(stateless=True).assign(NAME, "42", "a", token=first.token) == first
    assert (first.arm, first.segment, first.epoch) == ("short", "b", 3)
    assert server.client.dbsize() == 2


@pytest.mark.parametrize(
    ("plan", "user", "secret"),
    [({}, "v", "one"), ({}, "u", "two"), ({"experiment": "search"}, "u", "one"), ({"uid": 8}, "u", "one")],
    ids=["user", "secret", "experiment", "same name made anew"],
)
def test_a_token_does_not_carry_to_another(server, open_allocator, plan, user, secret):
    publish(server.client, all_to("short"))
    token = open_allocator(stateless=True, token_secret="one").assign(NAME, "u").token
    later = all_to("long", epoch=1, **plan)
    publish(server.client, later)
    answer = open_allocator(stateless=True, token_secret=secret).assign(later.experiment, user, token=token)
    assert (answer.arm, answer.epoch) == ("long", 1)


@pytest.mark.parametrize(
    ("change", "arm"),
    [
        ({"state": "paused"}, "control"),
        ({"disabled": ("short",)}, "control"),
        ({"state": "decided"}, "short"),
    ],
)
def test_a_token_obeys_the_plan(server, open_allocator, change, arm):
    publish(server.client, all_to("short"))
    allocator = open_allocator(stateless=True)
    token = allocator.assign(NAME, "u").token
    follow(server.client, make_plan(None, epoch=1, **change), allocator)
    answer = allocator.assign(NAME, "u", token=token)
    assert (answer.arm, answer.in_experiment) == (arm, arm == "short")
    assert answer.token in (token, None)


def test_beside_redis_a_token_covers_an_outage_on_a_sidecar_that_never_saw_the_user(server, open_allocator):
    publish(server.client, all_to("short"))
    token = open_allocator(token_secret="one").assign(NAME, "u").token
    publish(server.client, all_to("long", epoch=1))
    allocator = open_allocator(token_secret="one")
    server.kill()
    assert allocator.assign(NAME, "u", token=token).arm == "short"


def test_beside_redis_the_stored_arm_wins_and_a_token_fills_a_gap(server, open_allocator):
    publish(server.client, all_to("short"))
    stateless = open_allocator(stateless=True, token_secret="one")
    tokens = {user: stateless.assign(NAME, user).token for user in ("stored", "lost")}
    publish(server.client, all_to("long", epoch=1))
    open_allocator().assign(NAME, "stored")
    allocator = open_allocator(token_secret="one")
    assert [allocator.assign(NAME, user, token=token).arm for user, token in tokens.items()] == [
        "long",
        "short",
    ]
    assert stored(server.client, "lost") == (1, 0, 0)
