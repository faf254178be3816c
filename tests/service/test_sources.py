"""`where`, `sum` and `unit` in the store, a rebuild and a replay. test_three_ways.py has the counting."""

import json

import pytest

from tests.events.records import NOW
from tests.kafka.test_dead_letters import segment_record
from tests.service.test_rebuild import BOUGHT, SEEN, run
from tests.store.harness import START, Store, experiment
from tests.support.topics import produce
from trackstop.events.mapping import parse_mapping
from trackstop.kafka.dead_letters import Replay, read_letters
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import SECOND
from trackstop_allocator.common import keys
from trackstop_allocator.common.settings import KafkaSettings

SHOES = {"name": "purchase", "window": "100s", "where": {"kind": "shoes"}}
PROFIT = SHOES | {"family": "gaussian", "sum": "profit"}


@pytest.fixture
def store(redis_url):
    with Store(redis_url) as opened:
        yield opened


def bought(user, seconds=1, **properties):
    return Conversion(user, START + seconds * SECOND, "purchase", properties=properties)


def test_an_accounts_exposure_takes_the_epoch_of_its_assignment(store):
    store.apply(experiment(unit="account"))
    for seconds, change in ((10, store.experiments.pause), (20, store.experiments.resume)):
        store.now = START + seconds * SECOND
        change("test", by="test")
    account, uid = keys.hash_user("acme"), store.experiments.catalog.entry("test").uid
    key = keys.Keys().assignment(uid, account, store.database.shards)
    store.database.call("HSET", key, keys.user_field(account), keys.ASSIGNMENT.pack(1, 0, 0))
    store.fold(Exposure("test", "acme", "b", START + 25 * SECOND), bought("member", 26, account="acme"))
    assert (store.counts().epochs.tolist(), store.counts().total.sum()) == ([0], 1)


def test_a_record_is_reported_once_however_many_sources_take_it(store):
    store.apply(experiment(metric=SHOES, metrics={"profit": PROFIT}), experiment("other", metric=PROFIT))
    read = store.fold(
        bought("u", kind="shoes"), bought("v", kind="hats"), bought("w", kind="shoes", profit="x")
    )
    assert (store.writer.outcomes.total(), read.skipped) == (1, 1)
    assert [str(refusal) for _, refusal in read.rejected] == [
        "the property 'profit' must be a number within ±1e+12, not 'x'"
    ]


def test_a_stream_has_only_the_events_of_its_source(store):
    guardrail = {"name": "purchase", "tolerance": "5%"}
    item = experiment(
        metric=SHOES, guardrails={"all": guardrail, "bags": guardrail | {"where": {"kind": "bags"}}}
    )
    store.apply(item)
    store.fold(Exposure("test", "u", "a", START), bought("u", kind="shoes"), bought("v", kind="hats"))
    assert [store.counts().of(metric).activity.events.sum() for metric in item.all_metrics] == [1, 2, 0]


@pytest.mark.parametrize(("kind", "is_touched"), [("shoes", True), ("hats", False)])
def test_a_late_exposure_misses_only_what_its_source_had(store, kind, is_touched):
    store.apply(experiment(metric=SHOES, unit="account"))
    store.fold(bought("member", account="acme", kind=kind))
    store.pass_time(1_000)
    store.tidy()
    store.fold(Exposure("test", "acme", "a", START, epoch=0))
    assert bool(store.keys("touched")) == is_touched


def test_a_rebuild_filters_and_sums_by_account(store, kafka):
    store.apply(experiment(metric=PROFIT, unit="account"))
    orders = [("m1", "shoes", 2), ("m2", "shoes", 3), ("m2", "hats", 50)]
    records = [
        BOUGHT | {"user": user, "properties": {"account": "u", "kind": kind, "profit": profit}}
        for user, kind, profit in orders
    ]
    produce(kafka, [*records, SEEN, {"type": "identify", "user": "m1", "anonymous_id": "u", "ts": START}])
    store.pass_time(1_000)
    run(store, kafka)
    assert (store.counts().users.sum(), store.counts().total.sum()) == (1, 5)


def test_a_replay_brings_an_accounts_conversions_with_their_properties():
    def paid(user, **properties):
        return {"event": "purchase", "userId": user, "properties": properties}

    viewed = {"event": "Experiment Viewed", "userId": "acme"}
    viewed["properties"] = {"experiment_id": "test", "variation_id": "a"}
    letters = [
        segment_record(viewed, reason="unknown_arm", topic="events"),
        segment_record(paid("m", account="x", kind="shoes", profit="?"), reason="bad_value", topic="events"),
    ]
    replay = Replay(
        mapping=parse_mapping({"topics": {"events": {"preset": "segment"}}}),
        kafka=KafkaSettings(brokers=""),
        experiments=[experiment(metric=PROFIT, unit="account")],
        now=NOW,
    )
    replay.add_letters(read_letters(letters, None))
    topic = [paid("m", account="acme", profit=1.5), paid("m", account="other"), paid("acme", account=[])]
    replay.add_related(lambda: map(segment_record, topic))
    assert (len(replay.fixed), replay.still_rejected) == (1, {"bad_value": 1})
    assert [json.loads(each.value)["properties"] for each in replay.conversions] == [topic[0]["properties"]]
