"""Counts are a function of the set of events: the fold against the slow reference, on random streams."""

import math
import random
from collections import defaultdict

import pytest

from tests.store.harness import START, Store, experiment
from tests.support.redis_servers import cluster
from tests.support.reference import count_users
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import SECOND
from trackstop.store import writer
from trackstop.store.scripts import Script, script

SEGMENTS = {"x": {}, "y": {}}
EXPERIMENTS = [
    experiment("yes-no", segments=SEGMENTS),
    experiment("events", family="poisson", window="60s", cap=3),
    experiment("money", family="gaussian", segments=SEGMENTS),
    experiment("capped", family="gaussian", window="30s", cap=25.5),
]


def random_events(rng, *, users=60, events=1_500, experiments=EXPERIMENTS, linked=False):
    """Few users, times and ids, so that ties, repeats and moved windows are common."""
    for _ in range(events):
        number, ts = rng.randrange(users), START + rng.randrange(40) * 5 * SECOND
        user, other = f"u{number}", None
        if linked:
            user, other = rng.choice(
                [(user, None), (f"v{number}", None), (f"v{number}", None), (user, f"v{number}")]
            )
        name = rng.choice(experiments).name
        if rng.random() < 0.4:
            yield Exposure(name, user, rng.choice("abc"), ts, rng.choice("xy"), rng.randrange(3), other)
        else:
            metric, name = rng.choice(
                [("purchase", None)] * 3 + [(None, name), ("purchase", name), ("other", None)]
            )
            value = rng.choice([0, 1, 0.1, 19.99, -3.3, 1e12, -1e12])
            yield Conversion(user, ts, metric, name, value, rng.choice([None, "1", "2", "3", "4"]), other)


def deliver(store, events, rng):
    """Shuffled, a third of them twice, in batches of any size."""
    stream = events + rng.sample(events, len(events) // 3)
    rng.shuffle(stream)
    while stream:
        size = rng.choice([1, 7, 90, 700])
        store.fold(*stream[:size])
        stream = stream[size:]


def check(store, item, events, *, two_arms=True):
    users = count_users(item, events).values()
    outcomes = defaultdict(list)
    for user in users:
        outcomes[user.epoch, item.arms.index(user.arm), item.segment_names.index(user.segment)].append(
            user.outcome
        )
    counts = store.counts(item.name)
    assert counts.mature_users.sum() == counts.users.sum() == len(users) > 0
    assert counts.arrivals.users.sum() == len(users)
    for (epoch, arm, segment), values in outcomes.items():
        at = list(counts.epochs).index(epoch), arm, segment
        assert counts.mature_users[at] == len(values)
        assert counts.goal.mature.nonzero[at] == sum(value != 0 for value in values)
        assert counts.mature_total[at] == pytest.approx(math.fsum(values), rel=1e-15, abs=1e-6)
        assert counts.goal.mature.squares[at] == pytest.approx(
            math.fsum(v * v for v in values), rel=1e-15, abs=1e-4
        )
    if two_arms:
        assert counts.users_in_two_arms == sum(user.in_two_arms for user in users)


@pytest.mark.parametrize("shards", [1, 4])
@pytest.mark.parametrize("seed", range(4))
def test_order_repeats_batching_and_shards_change_no_count(any_redis_url, seed, shards):
    rng = random.Random(seed)
    events = list(random_events(rng))
    with Store(any_redis_url, shards) as store:
        store.apply(*EXPERIMENTS)
        deliver(store, events, rng)
        store.pass_time(1_000)
        for item in EXPERIMENTS:
            check(store, item, events)

        # Nor does a whole replay, after compaction and expiry.
        store.tidy()
        for item in EXPERIMENTS:
            store.compact(item.name)
        deliver(store, events, rng)
        for item in EXPERIMENTS:
            check(store, item, events)


@pytest.mark.parametrize("item", EXPERIMENTS, ids=lambda item: item.name)
@pytest.mark.parametrize("seed", range(3))
def test_linked_ids_are_one_user_in_any_order(redis_url, seed, item):
    rng = random.Random(seed)
    events = list(random_events(rng, users=250, experiments=[item], linked=True))
    with Store(redis_url, 4) as store:
        store.apply(item)
        deliver(store, events, rng)
        store.pass_time(1_000)
        check(store, item, events, two_arms=False)


@pytest.mark.parametrize("item", EXPERIMENTS, ids=lambda item: item.name)
def test_users_with_few_events_take_the_shortcuts_to_the_same_counts(store, item):
    rng = random.Random(0)
    events = list(random_events(rng, users=1_200, events=3_000, experiments=[item]))
    store.apply(item)
    deliver(store, events, rng)
    store.pass_time(1_000)
    check(store, item, events)


def stored_users(store):
    keys = store.keys("u", "spill")
    with store.database.client.pipeline(transaction=False) as pipeline:
        for key in keys:
            pipeline.hgetall(key)
        users = dict(zip(keys, pipeline.execute(), strict=True))
    return users, [store.database.client.zrange(key, 0, -1, withscores=True) for key in store.keys("waiting")]


def test_the_shortcuts_store_the_same_bytes_as_the_full_merge(store, monkeypatch):
    rng = random.Random(0)
    items = EXPERIMENTS[:2]
    events = list(random_events(rng, users=1_000, events=6_000, experiments=items, linked=True))
    store.apply(*items)
    deliver(store, events, random.Random(1))
    with_shortcuts = stored_users(store)

    store.database.client.delete(*store.keys("u", "spill", "waiting"))
    text = script("fold").text
    for shortcut, instead in (
        ("(SHORTCUTS[#text] or fold_any)", "fold_any"),
        ("and convert(", "and false and convert("),
    ):
        assert shortcut in text
        text = text.replace(shortcut, instead)
    plain = Script(text, store.database.client.script_load(text))
    monkeypatch.setattr(writer, "script", lambda name: plain if name == "fold" else script(name))
    deliver(store, events, random.Random(1))
    assert stored_users(store) == with_shortcuts


def test_a_very_active_user_is_counted_exactly(store):
    rng = random.Random(0)
    items = [experiment("events", family="poisson"), experiment("money", family="gaussian")]
    events = [
        Exposure(item.name, "bot", "b", START + at * SECOND, None, 0) for item in items for at in (90, 50, 20)
    ]
    events += [
        Conversion(
            "bot",
            START + rng.randrange(200 * SECOND),
            "purchase",
            None,
            rng.random(),
            str(rng.randrange(9_000)),
        )
        for _ in range(3_000)
    ]
    store.apply(*items)
    deliver(store, events, rng)
    store.pass_time(1_000)
    store.tidy()
    for item in items:
        check(store, item, events)


def test_one_experiment_spreads_over_every_master_of_a_cluster():
    rng = random.Random(0)
    events = list(random_events(rng, users=300))
    with cluster() as servers, Store(servers.url) as store:
        store.apply(*EXPERIMENTS)
        deliver(store, events, rng)
        store.pass_time(1_000)
        store.tidy()
        for item in EXPERIMENTS:
            store.compact(item.name)
            check(store, item, events)
        assert all(node.client.keys("trackstop:*:u:*") for node in servers.nodes)


def test_a_placeholder_anonymous_id_links_to_eight_users_at_most(store):
    store.apply(experiment(family="poisson"))
    store.fold(Exposure("test", "null", "a", START, None, 0), Conversion("null", START, "purchase"))
    store.fold(*(Exposure("test", f"u{n}", "a", START + n, None, 0, "null") for n in range(200)))
    assert (store.counts().users.sum(), store.counts().total.sum()) == (200, 8)
