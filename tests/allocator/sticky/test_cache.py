from collections import OrderedDict

from hypothesis import given
from hypothesis import strategies as st

from tests.allocator.example_plans import users
from trackstop_allocator.common.keys import hash_user
from trackstop_allocator.sticky.backlog import Backlog
from trackstop_allocator.sticky.cache import Cache
from trackstop_allocator.sticky.claims import Claim

HASHES = [hash_user(user) for user in users(20_000)]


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
    monkeypatch.setattr("trackstop_allocator.sticky.backlog.MAX_BACKLOG", 3)
    backlog = Backlog()
    claims = [Claim(7, 16, user_hash, b"\0\0\0\0\0\0\0") for user_hash in HASHES[:5]]
    for claim in claims:
        backlog.add(claim)
    assert [backlog.take(2), backlog.take(2), backlog.take(2)] == [claims[:2], claims[2:3], []]
    assert backlog.dropped == 2
