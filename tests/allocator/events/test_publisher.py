import json
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.allocator.example_plans import NAME, all_to, make_plan, publish, stored, users, visit
from tests.support.ports import closed_port, free_port
from tests.support.topics import fresh_topics, read_topic
from tests.support.waiting import wait_until_equal
from trackstop.events.decoding import Decoder
from trackstop.events.mapping import load_mapping
from trackstop.local.servers import tansu
from trackstop_allocator import Assignment, InvalidInputError, KafkaSettings
from trackstop_allocator.events import publisher as publishing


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
    monkeypatch.setattr(publishing, "MAX_PUBLISHER_BYTES", 10_000)
    monkeypatch.setattr(publishing, "FLUSH_SECONDS", 0)
    with closed_port() as port:
        options = {"queue.buffering.max.messages": "10"}
        publisher = publishing.Publisher(KafkaSettings(brokers=f"127.0.0.1:{port}", options=options))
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
