"""What differs between brokers and between producers."""

import json
import subprocess
from dataclasses import replace

import pytest
from confluent_kafka import Producer

from tests.support import apache_kafka as apache
from tests.support.commands import Trackstop
from tests.support.topics import fresh_topics, read_topic
from tests.support.traffic import untidy_visits
from tests.support.trial import PATIENT, Trial


def test_untidy_traffic_is_counted_exactly(any_redis_url, any_kafka):
    with Trial(any_redis_url, any_kafka) as trial:
        trial.begin()
        for _ in range(3):
            trial.send_visits(1000)
        trial.expect_exact()


def test_events_sent_between_apply_and_the_first_consumer_are_counted(redis_url, any_kafka, tmp_path):
    with Trial(redis_url, any_kafka, PATIENT) as trial:
        trial.apply()
        trial.events = untidy_visits(PATIENT, trial.random, 300)
        (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, trial.events)))
        trial.run("send", tmp_path / "log.jsonl")
        trial.consumer()
        trial.expect_counted()


def test_one_mixed_topic_will_do(redis_url, any_kafka):
    with Trial(redis_url, replace(any_kafka, conversions_topic=any_kafka.exposures_topic), PATIENT) as trial:
        trial.begin()
        trial.send_visits()
        trial.expect_counted()


def test_the_consumer_makes_the_topics_that_are_missing(redis_url, any_kafka):
    with Trial(redis_url, fresh_topics(any_kafka.brokers, create=False), PATIENT) as trial:
        trial.begin()
        trial.send_visits()
        trial.expect_counted()


def test_every_compression_is_read(redis_url, any_kafka):
    with Trial(redis_url, any_kafka, PATIENT) as trial:
        trial.begin()
        for codec in ("gzip", "snappy", "lz4", "zstd"):
            trial.kafka = replace(any_kafka, options={"compression.type": codec})
            trial.send_visits(100)
        trial.expect_counted()


def test_an_aborted_transaction_is_not_counted_and_its_markers_hold_nobody_back(redis_url, apache_kafka):
    with Trial(redis_url, apache_kafka) as trial:
        producer = Producer(apache_kafka.client_config({"transactional.id": apache_kafka.journal_topic}))
        producer.init_transactions(60)
        trial.begin()

        def transact(*, commit):
            events = untidy_visits(trial.experiment, trial.random, 100)
            producer.begin_transaction()
            for number, event in enumerate(events):
                is_exposure = event["type"] == "exposure"
                topic = apache_kafka.exposures_topic if is_exposure else apache_kafka.conversions_topic
                producer.produce(topic, json.dumps(event), partition=number % 3)
            producer.flush(60)
            if commit:
                producer.commit_transaction(60)
                trial.events += events
            else:
                producer.abort_transaction(60)

        transact(commit=False)
        transact(commit=True)
        trial.expect_counted()
        transact(commit=False)  # Every partition now ends in records that no consumer is given.
        trial.expect_mature()
        assert not trial.lost_events()


@pytest.mark.parametrize(
    ("broker", "settings"),
    [
        ("apache_kafka", []),
        # Against Tansu, the 4.4 client otherwise bootstraps again and again, and sends nothing.
        ("kafka", ["--command-property", "metadata.recovery.strategy=none"]),
    ],
    ids=["apache", "tansu"],
)
def test_records_from_kafkas_own_java_producer_are_counted(broker, settings, redis_url, request):
    kafka = request.getfixturevalue(broker)
    with Trial(redis_url, kafka, PATIENT) as trial:
        trial.begin()
        trial.events = untidy_visits(PATIENT, trial.random, 300)
        where = ["--bootstrap-server", kafka.brokers, "--topic", kafka.exposures_topic, *settings]
        command = apache.java("org.apache.kafka.tools.ConsoleProducer", *where, "--compression-codec", "lz4")
        lines = "".join(f"{json.dumps(event)}\n" for event in trial.events)
        subprocess.run(command, input=lines, text=True, check=True, timeout=120)
        trial.expect_counted()


def test_the_new_group_protocol_passes_through(redis_url, apache_kafka):
    with Trial(redis_url, apache_kafka, PATIENT) as trial:
        trial.apply()
        trial.consumers.append(Trackstop.consumer(trial, "--kafka-option", "group.protocol=consumer"))
        trial.send_visits()
        trial.expect_counted()


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-512"])
def test_sasl_over_tls_works_and_shows_its_secret_nowhere(mechanism, redis_url, apache_broker, tmp_path):
    options = apache_broker.sasl_options | {"sasl.mechanism": mechanism}
    kafka = fresh_topics(apache_broker.sasl_address, options=options)
    with Trial(redis_url, kafka, PATIENT, env={"TRACKSTOP_LOG_LEVEL": "debug"}) as trial:
        consumer = trial.begin()
        trial.events = untidy_visits(PATIENT, trial.random, 100)
        stray = {**next(event for event in trial.events if "arm" in event), "arm": "unheard-of"}
        (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, [*trial.events, stray])))
        sent = trial.run("send", tmp_path / "log.jsonl")
        trial.expect_counted()
        shown = [consumer.get(path) for path in ("/", "/metrics", "/readyz", "/v1/experiments")]
        consumer.stop()
    (dead_letter,) = read_topic(kafka, kafka.dead_letters_topic)
    stored = [message.value() for message in read_topic(kafka, kafka.journal_topic)]
    assert "s3cr3t" not in repr(
        [consumer.log, sent.stdout, sent.stderr, shown, dead_letter.headers(), stored]
    )


def test_a_wrong_sasl_password_is_named_as_the_cause_but_not_shown(redis_url, apache_broker):
    options = apache_broker.sasl_options | {"sasl.password": "wrong-s3cr3t"}
    kafka = fresh_topics(apache_broker.sasl_address, options=options, create=False)
    said = Trackstop(redis_url=redis_url, kafka=kafka).run("consumer", "--port", 0, status=2).stderr
    assert apache_broker.sasl_address in said.splitlines()[-1]
    assert "authentication" in said.splitlines()[-1].lower()
    assert "s3cr3t" not in said
    assert "Traceback" not in said


@pytest.mark.parametrize("option", ["sasl.pasword=s3cr3t", "session.timeout.ms=soon"])
def test_a_kafka_option_that_cannot_be_used_is_named(option, trackstop):
    said = trackstop.run("consumer", "--port", 0, "--kafka-option", option, status=2).stderr
    assert option.partition("=")[0] in said
    assert "s3cr3t" not in said
    assert "Traceback" not in said
