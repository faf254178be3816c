"""`user` and `forget`, on the real store."""

import json
import random
from itertools import chain

import msgspec
import pytest
from structlog.testing import capture_logs
from typer.testing import CliRunner

from tests.store.harness import START, Store, experiment
from tests.support.topics import produce
from trackstop import Client, InvalidInputError, RefusedError, UnauthorizedError, UnavailableError
from trackstop.cli.main import app
from trackstop.events.mapping import load_mapping
from trackstop.kafka.journal import Journal
from trackstop.model.events import Conversion, Exposure, Identify
from trackstop.model.units import SECOND, to_iso
from trackstop.service.experiments import Experiments
from trackstop.service.health import Health
from trackstop.service.people import forget, look_up
from trackstop.service.rebuild import rebuild
from trackstop.service.recovering_catalog import RecoveringCatalog
from trackstop.store import faults, people
from trackstop.store.catalog import Lease
from trackstop.store.writer import Writer
from trackstop.web.server import serve
from trackstop_allocator.common.keys import ASSIGNMENT, hash_user, user_field


def at(seconds):
    return START + seconds * SECOND


def seen(user, arm="b", second=1, anonymous_id=None, name="test"):
    return Exposure(name, user, arm, at(second), anonymous_id=anonymous_id)


def bought(user, second=2, value=1.0, id=None):
    return Conversion(user, at(second), "purchase", value=value, id=id)


def field(user):
    return user_field(hash_user(user))


def hashes_of(store):
    client = store.database.client
    keys = [key for key in client.scan_iter(count=10_000) if client.type(key) == b"hash"]
    return {key: client.hgetall(key) for key in keys if b":writing:" not in key}


def traces(store, *users):
    """The keys that hold the text or the hash of one of them, but for the copies of the list."""
    marks = [form for user in users for form in (field(user), user.encode())]
    return [
        key
        for key, fields in hashes_of(store).items()
        if not key.endswith(b":forgotten")
        and any(mark in name + value for name, value in fields.items() for mark in marks)
    ]


def sums(store):
    counts = store.counts()
    return counts.users.sum(axis=(0, 2)).tolist(), counts.total.sum(axis=(0, 2)).tolist()


def assign(store, user, arm):
    uid = store.experiments.catalog.entry("test").uid
    key = store.database.keys.assignment(uid, hash_user(user), store.database.shards)
    store.database.call("HSET", key, field(user), ASSIGNMENT.pack(arm, 0, 0))


def member(store, user):
    return look_up(store.experiments, user).experiments.get("test")


def erase(store, *users):
    return forget(store.experiments, users, by="test")


@pytest.fixture
def store(redis_url):
    with Store(redis_url, shards=4) as opened:
        opened.apply(experiment(family="gaussian", cap=1000))
        yield opened


ALICE = [
    seen("cookie-1", second=1),
    bought("cookie-1", 2, 2.5),
    Identify("alice", "cookie-1", at(3)),
    seen("alice", "c", 4, anonymous_id="cookie-2"),
    Identify("cookie-2", "cookie-3", at(4)),
    bought("alice", 5, 4.0),
    bought("alice", 0, 100.0),
]
HER_IDS = "alice", "cookie-1", "cookie-2", "cookie-3"


def test_a_look_up_follows_links_across_shards_and_changes_nothing(store):
    assert len({hash_user(user) % 4 for user in HER_IDS}) > 1
    store.fold(*ALICE)
    assign(store, "cookie-1", 1)
    assign(store, "waiting", 2)
    store.apply(experiment(family="gaussian", cap=1000, overrides={"tester": "c"}))
    before = hashes_of(store)
    for user in HER_IDS:
        found = member(store, user)
        assert (found.arm, found.exposed_at, found.outcomes) == ("b", to_iso(at(1)), {"purchase": 6.5})
        assert found.in_two_arms and user in found.ids
    cookie = member(store, "cookie-1")
    assert (cookie.exposed_as, cookie.counted_as) == ("cookie-1", f"#{field('alice').hex()}")
    waiting, tester = member(store, "waiting"), member(store, "tester")
    assert (waiting.arm, waiting.assigned_arm, waiting.exposed_at) == ("c", "c", None)
    assert (tester.arm, tester.override, tester.exposed_at) == ("c", "c", None)
    assert look_up(store.experiments, "nobody").experiments == {}
    assert hashes_of(store) == before


def test_forgetting_leaves_no_trace_keeps_the_sums_and_ignores_a_replay(store):
    store.fold(*ALICE, seen("bob", "a"), bought("bob"))
    assign(store, "alice", 1)
    assign(store, "cookie-3", 1)
    before, bob = sums(store), member(store, "bob")
    assert all(traces(store, user) for user in HER_IDS)
    store.pass_time(10)
    assert erase(store, "cookie-1").linked_ids == 3
    assert traces(store, *HER_IDS) == []
    store.writer.outcomes.clear()
    store.fold(*ALICE, Identify("alice", "unread-before", at(6)))
    assert store.writer.outcomes["duplicate"] == len(ALICE) + 1
    assert (traces(store, *HER_IDS), sums(store), member(store, "bob")) == ([], before, bob)
    assert people.erased_users(store.database, store.experiments.catalog.entry("test").tally.id) == 1
    assert look_up(store.experiments, "alice").forgotten_at == to_iso(at(10))

    store.fold(seen("cookie-1", "c", 11), Identify("alice", "cookie-1", at(12)), bought("alice", 13, 7.0))
    assert (member(store, "alice").arm, member(store, "alice").outcomes) == ("c", {"purchase": 7.0})
    assert sums(store) == ([1, 1, 1], [1.0, 6.5, 7.0])
    faults.sweep_all(store.database)
    assert not faults.has_lost_keys(store.database, store.experiments.catalog.entry("test"))


def test_an_event_dated_ahead_does_not_count_twice(store):
    events = seen("alice", second=60), bought("alice", 61)
    store.fold(*events)
    erase(store, "alice")
    store.fold(*events)
    assert (sums(store), traces(store, "alice")) == (([0, 1, 0], [0, 1, 0]), [])


@pytest.mark.parametrize(("gone", "stays"), [("user-one", "user-two"), ("user-two", "user-one")])
def test_the_other_user_of_a_shared_device_stays(store, gone, stays):
    store.fold(seen("device", second=1), bought("device"), seen("user-two", "c", 4, anonymous_id="device"))
    store.fold(Identify("user-one", "device", at(3)), bought("user-one", 5), bought("user-two", 5))
    before, other = sums(store), member(store, stays)
    store.pass_time(10)
    assert erase(store, gone).linked_ids == (gone == "user-one")
    assert (sums(store), member(store, stays), traces(store, gone)) == (before, other, [])
    assert bool(traces(store, "device")) == (gone == "user-two")


def test_a_paged_record_is_read_and_erased_over_several_calls(store):
    cookies = [f"cookie-{number}" for number in range(600)]
    events = [seen("monitor"), *(bought("monitor", id=str(number)) for number in range(900))]
    events += [Identify("monitor", cookie, at(3)) for cookie in cookies]
    events += [bought(cookie, value=0.125, id=cookie) for cookie in cookies]
    store.fold(*events)
    assert member(store, "cookie-599").outcomes == {"purchase": 975.0}
    store.pass_time(10)
    assert erase(store, "monitor").linked_ids == len(cookies)
    store.fold(*events)
    assert (store.keys("u", "spill"), sums(store)) == ([], ([0, 1, 0], [0, 975, 0]))


def test_overrides_and_the_audit_trail_lose_the_ids_even_after_a_stop(store):
    overrides = {"alice": "b", "cookie-2": "b", "alice-2": "c"}
    store.fold(*ALICE)
    store.apply(experiment(family="gaussian", cap=1000, overrides=overrides))
    store.apply(experiment("ended", overrides={"alice": "c"}))
    store.experiments.stop("ended", by="alice", reason="for alice, not malice; see cookie-3.")
    store.pass_time(10)
    named = {(override.experiment, override.user) for override in erase(store, "alice").overrides}
    assert named == {("test", "alice"), ("test", "cookie-2"), ("ended", "alice")}
    plan = json.loads(store.database.call("HGET", store.database.keys.plans, "test"))
    assert plan["overrides"] == {"alice-2": "c"}
    stop = store.experiments.history("ended").changes[1]
    assert (stop.by, stop.reason) == ("[forgotten]", "for [forgotten], not malice; see [forgotten].")
    stored = repr(hashes_of(store)).replace("malice", "").replace("alice-2", "")
    assert "alice" not in stored and "cookie" not in stored


def test_it_is_refused_while_an_older_consumer_runs(store):
    store.database.call("HSET", store.database.keys.meta, "format", 2)
    Lease(store.database).hold()
    store.database.call("PEXPIRE", store.database.keys.lease, 600_000)
    with pytest.raises(RefusedError, match="upgrade the consumers first"):
        erase(store, "alice")


def test_a_shard_that_lost_the_list_has_it_again_before_a_writer_folds(store):
    store.pass_time(10)
    erase(store, "alice")
    store.database.call("DEL", store.database.keys.in_shard(hash_user("alice") % 4, b"forgotten"))
    Writer(store.database).close()
    store.fold(seen("alice"))
    assert member(store, "alice") is None


@pytest.mark.parametrize("loss", ["older", "older, with a new consumer", "empty", "restore"])
def test_a_redis_that_goes_back_forgets_again(loss, server, kafka):
    with Store(server.url) as store:
        store.apply(experiment(family="gaussian"))
        store.fold(*ALICE, seen("bob"))
        store.apply(experiment(family="gaussian", overrides={"alice": "b"}))
        server.client.save()
        journal = Journal(kafka)
        catalog = RecoveringCatalog(Experiments(server.url), journal)
        catalog.watch()
        store.pass_time(10)
        erase(store, "alice")
        catalog.watch()
        journal.flush()
        assert traces(store, *HER_IDS) == []
    server.client.execute_command(*(["DEBUG", "RELOAD", "NOSAVE"] if "older" in loss else ["FLUSHALL"]))
    if loss not in ("older", "empty"):
        catalog = RecoveringCatalog(Experiments(server.url), Journal(kafka), restore=loss == "restore")
    catalog.entries()
    with Store(server.url) as store:
        store.fold(*ALICE, seen("bob"))
        assert traces(store, *HER_IDS) == []
        assert sums(store)[0] == [0, 2 if "older" in loss else 1, 0]


def test_a_rebuild_takes_them_out_of_the_sums_without_being_forced(store, kafka):
    store.fold(seen("alice"), bought("alice"), seen("bob", "a"))
    exposure = {"type": "exposure", "experiment": "test", "ts": at(1)}
    purchase = {"type": "conversion", "metric": "purchase", "user": "alice", "value": 1, "ts": at(2)}
    produce(
        kafka, [exposure | {"user": "alice", "arm": "b"}, exposure | {"user": "bob", "arm": "a"}, purchase]
    )
    store.pass_time(10)
    erase(store, "alice")
    assert sums(store) == ([1, 1, 0], [0, 1, 0])
    rebuild(store.experiments, "test", kafka, load_mapping(None), by="test", progress=lambda _: None)
    assert (sums(store), traces(store, "alice")) == (([1, 0, 0], [0, 0, 0]), [])


def test_an_account_is_looked_up_and_forgotten_by_its_own_id(store):
    store.apply(experiment("teams", family="gaussian", unit="account_id"))
    purchase = Conversion("alice", at(2), "purchase", value=3.0, properties={"account_id": "acme"})
    events = seen("acme", name="teams"), purchase
    store.fold(*events)
    assert look_up(store.experiments, "acme").experiments["teams"].outcomes == {"purchase": 3.0}
    store.pass_time(10)
    assert erase(store, "acme").linked_ids == 0
    store.fold(*events)
    assert (traces(store, "acme"), store.counts("teams").total.sum()) == ([], 3.0)
    assert traces(store, "alice")


def test_the_routes_need_the_token_and_log_no_id(store, monkeypatch):
    user = "a/b ?é"
    store.fold(seen(user))
    with serve(store.experiments, Health(), host="127.0.0.1", port=0, token="s3cr3t") as url:
        stranger, client = Client(url, timeout=120), Client(url, "s3cr3t", timeout=120)
        assert len(stranger.reports()) == 1
        for call in (stranger.user, stranger.forget):
            with pytest.raises(UnauthorizedError):
                call(user)
        assert client.user(user).experiments["test"].arm == "b"
        assert client.forget(user).forgotten == (user,)
        assert client.user(user).experiments == {}
        with pytest.raises(InvalidInputError):
            client.forget(" ")
        monkeypatch.setattr(people, "standings", None)
        with capture_logs() as logs, pytest.raises(UnavailableError):
            client.user(user)
    assert [line["path"] for line in logs if "path" in line] == ["/v1/users/"]


def test_the_commands(store, redis_url):
    def run(*words):
        result = CliRunner().invoke(app, [*words, "--redis-url", f"{redis_url}?socket_timeout=120"])
        assert result.exit_code == 0, result.exception
        return result.stdout

    store.fold(*ALICE)
    store.apply(experiment("other", overrides={"alice": "c"}))
    shown = json.loads(run("user", "alice", "--json"))["experiments"]
    assert shown["test"] == json.loads(msgspec.json.encode(member(store, "alice")))
    assert "purchase 6.5" in run("user", "alice")
    assert "override of alice out of the file of other" in run("forget", "alice", "nobody")
    assert json.loads(run("user", "alice", "--json"))["experiments"] == {}


def test_among_tangled_links_the_sums_stay_those_of_the_records_and_of_the_erased(store):
    """Devices are shared, and links differ by experiment."""
    store.apply(experiment("other", family="gaussian"))
    draw = random.Random(0)
    groups = [[f"{group}-{number}" for number in range(5)] for group in range(40)]

    def events(first, last):
        for ids in groups:
            for _ in range(8):
                (user, other), second = draw.sample(ids, 2), draw.uniform(first, last)
                name, arm, ts = draw.choice(["test", "other"]), draw.choice("abc"), round(at(second))
                yield draw.choice(
                    [
                        Exposure(name, user, arm, ts, anonymous_id=draw.choice([None, other])),
                        Exposure(name, user, arm, ts),
                        Conversion(user, ts, "purchase", value=float(draw.randrange(1, 9))),
                        Identify(user, other, ts),
                    ]
                )

    def unexplained():
        users, totals = sums(store)
        tally = store.experiments.catalog.entry("test").tally.id
        found = (people.standings(store.database, hash_user(user), [tally]) for user in chain(*groups))
        for counted in {s.owner: s.counted for one in found for s in one.values() if s.counted}.values():
            users[counted.cell] -= 1
            totals[counted.cell] -= counted.outcomes[0]
        return users, totals

    earlier = list(events(1, 9))
    store.fold(*earlier)
    assert unexplained() == ([0, 0, 0], [0, 0, 0])
    store.pass_time(10)
    before = sums(store)
    erase(store, *(ids[0] for ids in groups))
    erased = unexplained()
    assert 0 < sum(erased[0]) < sum(before[0])
    store.fold(*earlier)
    assert (sums(store), unexplained()) == (before, erased)
    store.fold(*events(5, 20))
    assert unexplained() == erased


def test_the_check_takes_the_fold_one_command_a_call_however_many_are_forgotten(store):
    def commands(prefix):
        store.database.client.config_resetstat()
        store.fold(*(seen(f"{prefix}{number}") for number in range(400)))
        stats = store.database.client.info("commandstats")
        return stats["cmdstat_hget"]["calls"], stats["cmdstat_hmget"]["calls"]

    store.fold(seen("first"))
    single, several = commands("before")
    people.note(store.database, ((number, START) for number in range(2_000)))
    people.erase(store.database)
    store.fold(seen("second"))
    assert commands("after") == (single, several + store.database.shards)
