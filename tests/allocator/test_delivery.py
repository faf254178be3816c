"""Events on their way to Kafka: those that nobody waits for, and those whose caller does."""

import asyncio
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal
from http.client import HTTPConnection
from pathlib import Path
from types import NoneType
from uuid import UUID

import numpy as np
import pytest

from tests.allocator.example_plans import NAME, PATIENT, all_to, make_plan, publish, stored, users, visit
from tests.support.commands import Trackstop, http
from tests.support.ports import closed_port, free_port
from tests.support.topics import create_all, fresh_topics, read_topic
from tests.support.waiting import wait_for, wait_until_equal
from trackstop.events.decoding import Decoder
from trackstop.events.mapping import load_mapping
from trackstop.local.servers import tansu
from trackstop_allocator import (
    Assignment,
    AsyncAllocator,
    InvalidInputError,
    KafkaSettings,
    UnavailableError,
    delivery,
)
from trackstop_allocator.events import encode_events

PURCHASE = {"type": "conversion", "metric": "purchase", "user": "u"}
EXPOSURE = {"type": "exposure", "experiment": NAME, "user": "u", "arm": "long", "covariates": {"spend": 1.5}}
IDENTIFY = {"type": "identify", "user": "u", "anonymous_id": "d"}


def published(kafka):
    return [json.loads(message.value()) for message in read_topic(kafka, kafka.exposures_topic)]


def test_the_consumer_reads_an_exposure_as_it_was_answered(server, open_allocator, kafka):
    publish(server.client, all_to("long", segments=("a", "b"), epoch=3))
    with open_allocator(publish_to=kafka) as allocator:
        before = time.time_ns() // 1_000
        allocator.assign(NAME, np.str_('ü"\r\n'), "b")
        after = time.time_ns() // 1_000
    [message] = read_topic(kafka, kafka.exposures_topic)
    event = Decoder(load_mapping(None), kafka).decode(message, after)
    assert message.key() == b"checkout:b"
    assert (event.experiment, event.user, event.arm) == (NAME, 'ü"\r\n', "long")
    assert (event.segment, event.epoch) == ("b", 3)
    assert before <= event.ts <= after


def test_only_users_shown_an_arm_inside_the_experiment_are_published_and_once(server, open_allocator, kafka):
    publish(server.client, make_plan(segments=("a",)), make_plan(experiment="off", uid=8, state="paused"))
    with open_allocator(publish_to=kafka) as allocator:
        allocator.assign("off", "paused", "a")
        allocator.assign(NAME, "outside", "b")
        allocator.assign(NAME, "never shown", "a", expose=False)
        allocator.assign(NAME, "shown later", "a", expose=False)
        for _ in range(3):
            allocator.assign(NAME, "shown later", "a")
    assert [event["user"] for event in published(kafka)] == ["shown later"]


def test_exposures_wait_for_a_kafka_that_starts_late(server, open_allocator):
    publish(server.client, make_plan())
    port = free_port()
    kafka = fresh_topics(f"127.0.0.1:{port}", create=False)
    allocator = open_allocator(publish_to=kafka)
    arms = {user: allocator.assign(NAME, user).arm for user in users(200)}
    with tansu(port=port):
        wait_until_equal(lambda: {e["user"]: e["arm"] for e in published(kafka)}, arms, ignoring=KeyError)


def test_with_kafka_away_the_wait_is_bounded_and_the_loss_is_counted(monkeypatch):
    monkeypatch.setattr(delivery, "MAX_PUBLISHER_BYTES", 10_000)
    monkeypatch.setattr(delivery, "FLUSH_SECONDS", 0)
    with closed_port() as port:
        options = {"queue.buffering.max.messages": "10"}
        publisher = delivery.Publisher(KafkaSettings(brokers=f"127.0.0.1:{port}", options=options))
        for user in users(1_000):
            publisher.expose(7, visit(user), Assignment(NAME, "long", None, 0, True, "assigned"))
        publisher.close()
        publisher.thread.join()
    assert 900 < publisher.outcomes["dropped"] < 1_000


def test_a_refused_kafka_setting_is_named_without_its_value(open_allocator, kafka):
    with pytest.raises(InvalidInputError, match=r"security\.protocol") as caught:
        open_allocator(publish_to=replace(kafka, options={"security.protocol": "s3cr3t"}))
    assert "s3cr3t" not in str(caught.value)


def test_forked_children_follow_plans_store_and_publish_and_all_flush_at_exit(server, kafka):
    publish(server.client, all_to("short"))
    program = [sys.executable, Path(__file__).with_name("forking_app.py")]
    arguments = [server.url, kafka.brokers, kafka.exposures_topic]
    with subprocess.Popen(program + arguments, stdout=subprocess.PIPE, text=True) as app:
        assert app.stdout.readline() == "forked\n"
        publish(server.client, all_to("long", epoch=1))
        assert app.wait(120) == 0
    expected = {"parent": "short", "parent afterwards": "long"} | dict.fromkeys(users(3, "child"), "long")
    assert {event["user"]: event["arm"] for event in published(kafka)} == expected
    assert all(stored(server.client, user) for user in expected)


def stored_in(kafka, topic):
    """The topic's events, oldest first."""
    events = [json.loads(message.value()) for message in read_topic(kafka, getattr(kafka, f"{topic}_topic"))]
    return sorted(events, key=lambda event: (str(event["ts"]), event["type"]))


def without_times(events):
    return [{name: value for name, value in event.items() if name != "ts"} for event in events]


def post(sidecar, body, **options):
    status, text = http(f"{sidecar.url}/v1/events", method="POST", body=body, **options)
    return status, json.loads(text)


def test_a_list_is_stored_whole_before_the_answer_or_not_at_all(trackstop, kafka):
    sidecar = trackstop.allocator("--accept-events", "--kafka-option", "acks=0")
    assert post(sidecar, [PURCHASE, EXPOSURE, PURCHASE | {"ts": "soon"}]) == (
        400,
        {"error": "event 2: ts is not an ISO 8601 or Unix time since 1970: 'soon'", "index": 2},
    )
    assert post(sidecar, [PURCHASE] * 1_001)[0] == 413
    too_large = [PURCHASE | {"note": "x" * 5_000}] * 1_000
    assert post(sidecar, too_large) == (413, {"error": "the body is larger than 1000000 bytes"})
    assert post(sidecar, PURCHASE, headers={"Origin": "https://other.example"})[0] == 403
    assert post(sidecar, []) == (202, {"accepted": 0})

    before = time.time_ns() // 1_000
    dated = PURCHASE | {"ts": "2026-01-01T00:00:00Z", "value": 19.9, "currency": "EUR", "id": "order-7"}
    assert post(sidecar, [EXPOSURE, IDENTIFY, dated]) == (202, {"accepted": 3})
    assert post(sidecar, PURCHASE) == (202, {"accepted": 1})
    assert post(sidecar, [PURCHASE] * 1_000) == (202, {"accepted": 1_000})
    assert 'trackstop_allocator_events_total{outcome="stored"} 1004.0' in sidecar.get("/metrics")
    sidecar.kill()
    assert without_times(stored_in(kafka, "exposures")) == [EXPOSURE, IDENTIFY]
    *undated, last = stored_in(kafka, "conversions")
    assert (without_times(undated), last) == ([PURCHASE] * 1_001, dated)
    assert before <= undated[0]["ts"] < undated[-1]["ts"] <= time.time_ns() // 1_000


def test_a_body_may_come_in_chunks_and_one_that_breaks_off_sends_nothing(trackstop, kafka):
    sidecar = trackstop.allocator("--accept-events")
    body = json.dumps(PURCHASE).encode()
    with closing(HTTPConnection("127.0.0.1", sidecar.port, timeout=60)) as connection:
        connection.request("POST", "/v1/events", body[:-1], {"Content-Length": str(len(body))})
        sidecar.get("/healthz")
    with closing(HTTPConnection("127.0.0.1", sidecar.port, timeout=60)) as connection:
        connection.request("POST", "/v1/events", iter([body[:9], body[9:]]))
        assert connection.getresponse().status == 202
    wait_for(lambda: 'errors_total{status="400"} 1.0' in sidecar.get("/metrics"), "the refusal", timeout=30)
    assert without_times(stored_in(kafka, "conversions")) == [PURCHASE]
    assert "Traceback" not in sidecar.log


def test_while_kafka_is_away_events_get_503_and_assignments_do_not_wait_for_them(server):
    publish(server.client, all_to("long"))
    port = free_port()
    # Otherwise the sidecar's probe may make a topic just before this test does.
    kafka = fresh_topics(f"127.0.0.1:{port}", options={"allow.auto.create.topics": "false"}, create=False)
    with Trackstop(redis_url=server.url, kafka=kafka) as commands, ThreadPoolExecutor() as pool:
        sidecar = commands.allocator("--accept-events", "--deadline", f"{PATIENT}s")
        waiting = pool.submit(post, sidecar, PURCHASE)
        while not waiting.done():
            assert sidecar.json(f"/v1/assign?experiment={NAME}&user=u")["reason"] == "assigned"
            time.sleep(0.1)
        assert waiting.result() == (503, {"error": "Kafka has not stored all the events: no answer in 5 s"})
        assert post(sidecar, PURCHASE)[1]["error"].endswith("it does not answer")  # It did not wait again.
        assert sidecar.is_ready()
        with tansu(port=port):
            create_all(kafka)
            wait_until_equal(lambda: post(sidecar, PURCHASE | {"id": "later"})[0], 202)
            assert {event.get("id") for event in stored_in(kafka, "conversions")} == {"later"}


def test_lists_past_the_limit_are_refused_without_waiting(monkeypatch):
    monkeypatch.setattr(delivery, "MAX_SENDER_BYTES", 100)
    monkeypatch.setattr(delivery, "PATIENCE", 1)
    with closed_port() as port:
        away = delivery.Sender(KafkaSettings(brokers=f"127.0.0.1:{port}"))
        records = encode_events([PURCHASE] * 2)
        first, second = away.submit(records), away.submit(records)
        assert "too many are waiting" in str(second.exception(0))
        assert isinstance(first.exception(), UnavailableError)
        away.close()
        away.thread.join()
    assert away.outcomes == {"stored": 0, "failed": 4}


def test_a_record_that_kafka_refuses_fails_its_own_list_alone(kafka):
    """Kafka's client reports the illegal topic as it reports a broker's refusal: after taking the record."""
    options = {"topic.metadata.propagation.max.ms": "1", "allow.auto.create.topics": "false"}
    partly = delivery.Sender(replace(kafka, exposures_topic="no such topic", options=options))
    lists = [PURCHASE | {"id": 1}], [PURCHASE | {"id": 2}, EXPOSURE], [PURCHASE | {"id": 3}]
    futures = [partly.submit(encode_events(events)) for events in lists]
    assert [type(future.exception()) for future in futures] == [NoneType, UnavailableError, NoneType]
    partly.close()
    partly.thread.join()


def test_a_burst_of_lists_is_stored_once_each_though_the_sender_closes_at_once(kafka, monkeypatch):
    monkeypatch.setattr(delivery, "PATIENCE", PATIENT)
    busy = delivery.Sender(kafka)
    futures = [busy.submit(encode_events(PURCHASE | {"id": number})) for number in range(100)]
    busy.close()
    busy.thread.join()
    assert [future.exception(timeout=0) for future in futures] == [None] * 100
    assert sorted(event["id"] for event in stored_in(kafka, "conversions")) == list(range(100))


def test_both_clients_track_identify_and_send(server, open_allocator, kafka):
    publish(server.client, all_to("long"))
    order = {"id": UUID(int=7), "currency": "EUR", "ts": datetime(2026, 1, 1, tzinfo=UTC)}
    with open_allocator(publish_to=kafka) as allocator:
        allocator.assign(NAME, "u", covariates={"spend": np.float32(1.5), "age": float("nan"), "size": None})
        allocator.send(PURCHASE)
        assert without_times(stored_in(kafka, "conversions")) == [PURCHASE]
        allocator.track(np.int64(42), "purchase", value=Decimal("19.90"), **order)
        allocator.identify("u", "d")
        with pytest.raises(InvalidInputError, match="user is 'None'"):
            allocator.track("None", "purchase")
        with pytest.raises(InvalidInputError, match="event 1: metric is missing"):
            allocator.send([PURCHASE, PURCHASE | {"metric": None}])

    async def go_on():
        async with AsyncAllocator(server.url, publish_to=kafka) as allocator:
            await allocator.send([PURCHASE | {"id": 1}])
            await allocator.track("u", "purchase", value=2.5, id=2, properties={"tags": ("a",)})
            with pytest.raises(InvalidInputError, match="properties must be a mapping"):
                await allocator.track("u", "purchase", properties="shoes")
            await allocator.identify("u", "d")

    asyncio.run(go_on())
    assert without_times(stored_in(kafka, "exposures")) == [EXPOSURE | {"epoch": 0}, IDENTIFY, IDENTIFY]
    *undated, dated = stored_in(kafka, "conversions")
    tracked = PURCHASE | {"id": 2, "value": 2.5, "properties": {"tags": ["a"]}}
    assert without_times(undated) == [PURCHASE, PURCHASE | {"id": 1}, tracked]
    spelled = {"id": str(UUID(int=7)), "currency": "EUR", "ts": "2026-01-01T00:00:00+00:00"}
    assert dated == PURCHASE | {"user": 42, "value": "19.90"} | spelled


def test_a_closed_allocator_loses_no_event_in_silence(open_allocator, kafka, caplog, capsys):
    with open_allocator(publish_to=kafka) as allocator:
        allocator.send(PURCHASE)
    with pytest.raises(UnavailableError, match="closed"):
        allocator.send(PURCHASE)
    allocator.track("u", "purchase")
    assert "events are being dropped" in caplog.text + capsys.readouterr().err


def test_tracking_without_kafka_says_what_is_missing(open_allocator):
    allocator = open_allocator()
    with pytest.raises(InvalidInputError, match="publish_to"):
        allocator.track("u", "purchase")
    with pytest.raises(InvalidInputError, match="publish_to"):
        allocator.send(PURCHASE)


def test_a_sidecar_publishes_covariates_and_no_exposure_outside_the_experiment(server, kafka):
    publish(server.client, all_to("long", overrides={"qa": "short"}))
    with Trackstop(redis_url=server.url, kafka=kafka) as commands:
        sidecar = commands.allocator("--publish-exposures")
        for user in ("qa", "undefined", "u"):
            sidecar.get(f"/v1/assign?experiment={NAME}&user={user}&covariate.spend=1.5&covariate.age=")
        body = {"context": {"targetingKey": "v", "trackstopCovariates": {"spend": 1.5}}}
        assert http(f"{sidecar.url}/ofrep/v1/evaluate/flags/{NAME}", method="POST", body=body)[0] == 200
        status, answer = post(sidecar, PURCHASE)
        assert (status, "--accept-events" in answer["error"]) == (404, True)
    expected = [EXPOSURE | {"epoch": 0, "user": user} for user in "uv"]
    assert without_times(stored_in(kafka, "exposures")) == expected
