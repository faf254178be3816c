"""What keeps a user in one arm: the cache, tokens and claims."""

import re
from collections import OrderedDict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.allocator.example_plans import NAME, all_to, follow, make_plan, publish, stored, users
from trackstop_allocator.common.keys import ASSIGNMENT, Keys, hash_user, user_field
from trackstop_allocator.sticky import UNASSIGNED, Backlog, Cache, Claim, ClaimRunner, Tokens

HASHES = [hash_user(user) for user in users(20_000)]

PACKED = b"\1\0\0\0\0\0\3"

FIRST, SECOND = ASSIGNMENT.pack(1, 0, 0), ASSIGNMENT.pack(2, 0, 3)
DAMAGED = 5


def put(cache, user_hash):
    cache.put(7, user_hash, user_hash.to_bytes(8)[:7], confirmed=True)


@given(st.lists(st.tuples(st.sampled_from(HASHES[:12]), st.binary(min_size=7, max_size=7), st.booleans())))
def test_one_set_holds_the_last_eight_users_written(writes):
    cache, model = Cache(8), OrderedDict()
    for user_hash, packed, confirmed in writes:
        cache.put(7, user_hash, packed, confirmed=confirmed)
        model[user_hash] = packed, confirmed
        model.move_to_end(user_hash)
    kept = dict(list(model.items())[-8:])
    assert [cache.get(7, each) for each in HASHES[:12]] == [kept.get(h, (None, False)) for h in HASHES[:12]]


def test_it_holds_as_many_users_as_its_size_and_never_anothers_value():
    cache = Cache(1_000)
    for user_hash in HASHES:
        put(cache, user_hash)
    held = {user_hash: packed for user_hash in HASHES if (packed := cache.get(7, user_hash)[0])}
    assert len(held) == 1_000
    assert all(packed == user_hash.to_bytes(8)[:7] for user_hash, packed in held.items())


def test_a_frequent_user_outlasts_a_crowd():
    cache = Cache(8)
    put(cache, HASHES[0])
    for user_hash in HASHES[1:100]:
        put(cache, user_hash)
        assert cache.get(7, HASHES[0])[1]


def test_experiments_do_not_share_entries():
    cache = Cache(8)
    put(cache, HASHES[0])
    assert cache.get(8, HASHES[0]) == (None, False)


def test_doubt_keeps_the_assignment_but_not_its_confirmation():
    cache = Cache(8)
    cache.put(7, HASHES[0], b"1234567", confirmed=True)
    cache.unconfirm()
    assert cache.get(7, HASHES[0]) == (b"1234567", False)


def test_the_backlog_keeps_the_oldest_and_counts_the_rest(monkeypatch):
    monkeypatch.setattr("trackstop_allocator.sticky.MAX_BACKLOG", 3)
    backlog = Backlog()
    claims = [Claim(7, 16, user_hash, b"\0\0\0\0\0\0\0") for user_hash in HASHES[:5]]
    for claim in claims:
        backlog.add(claim)
    assert [backlog.take(2), backlog.take(2), backlog.take(2)] == [claims[:2], claims[2:3], []]
    assert backlog.dropped == 2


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


@pytest.mark.parametrize("full", [False, True])
def test_each_claim_of_a_batch_gets_its_own_outcome(server, full):
    runner, client = ClaimRunner(Keys()), server.client
    runner.settle(client, [Claim(7, 1, user, FIRST) for user in (1, 2, 3)])
    client.hset(Keys().assignment(7, DAMAGED, 1), user_field(DAMAGED), "x")
    if full:
        client.config_set("maxmemory", 1)
    new = None if full else SECOND
    cases = [
        (1, FIRST, FIRST),
        (2, SECOND, FIRST),
        (3, None, FIRST),
        (4, None, UNASSIGNED),
        (DAMAGED, FIRST, None),
        (6, SECOND, new),
        (6, FIRST, new),
    ]
    claims = [Claim(7, 1, user, proposal) for user, proposal, _ in cases]
    refusals = runner.settle(client, claims)
    assert [claim.outcome for claim in claims] == [outcome for *_, outcome in cases]
    assert (refusals[0], len(refusals)) == ("an assignment is damaged", 3 if full else 1)
