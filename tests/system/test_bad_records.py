"""A record that cannot be used goes to the dead letters with its reason, and harms nothing else."""

import json
import math
from collections import Counter

from tests.support.metrics import sample
from tests.support.topics import produce, read_topic
from tests.support.traffic import SECOND, conversion, exposure, now
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for, wait_until_equal


def bad_records(ts):
    """(reason, value). Those that name a user name one who is in the experiment."""

    def seen(**changes):
        return json.dumps({**exposure(PATIENT, "ann", "long", ts - 1, segment="mobile"), **changes}).encode()

    def bought(value):
        return json.dumps(conversion(PATIENT, "ann", ts, "VALUE")).replace('"VALUE"', value).encode()

    return [
        ("empty", None),
        ("empty", b""),
        ("malformed", seen()[:-9]),
        ("malformed", b"\xff\xfe\xfd not text"),
        ("malformed", b"[1, 2]"),
        ("bad_value", bought("NaN")),
        ("bad_value", bought("-Infinity")),
        ("bad_value", bought('"NaN"')),
        ("bad_value", bought("1e300")),
        ("bad_value", bought("1e999")),
        ("missing_field", seen(user=None)),
        ("too_large", seen(user="u" * 2_000)),
        ("bad_field", seen(epoch=-1)),
        ("bad_field", seen(epoch=2**40)),
        ("bad_time", seen(ts="yesterday")),
        ("future_time", seen(user="tomorrow", ts=ts + 24 * 3600 * SECOND)),
        ("unknown_arm", seen(arm="\x1b[2J{0}:\r\n")),
        ("unknown_segment", seen(segment="fridge")),
        ("too_large", seen(extra="NESTED").replace(b'"NESTED"', b"[" * 50_000 + b"]" * 50_000)),
    ]


def dead_letters(kafka):
    return [
        (dict(message.headers()), message.value()) for message in read_topic(kafka, kafka.dead_letters_topic)
    ]


def test_each_kind_of_bad_record_is_set_aside_and_the_next_one_counts(redis_url, any_kafka):
    ts = now()
    bad = bad_records(ts)
    with Trial(redis_url, any_kafka, PATIENT) as trial:
        consumer = trial.begin()
        trial.send([exposure(PATIENT, "ann", "short", ts, segment="mobile")])
        produce(any_kafka, [value for _, value in bad], partition=1)
        # A metric that needs no value counts the orders with a bad one. They have one time, so they are one.
        trial.events.append(conversion(PATIENT, "ann", ts, None, value_problem="bad"))
        trial.send([conversion(PATIENT, "ann", ts, 7)], topic=any_kafka.exposures_topic, partition=1)
        trial.send([{**exposure(PATIENT, "bob", "b", ts), "experiment": "another"}])
        trial.send([conversion(PATIENT, "ann", ts, metric="another")])
        trial.expect_counted()
        trial.expect_counted()
        wait_until_equal(lambda: sample(consumer, "trackstop_events_total", outcome="rejected"), len(bad))
        wait_until_equal(lambda: sample(consumer, "trackstop_events_total", outcome="skipped"), 2)
        assert all(math.isfinite(cell["total"]) for cell in trial.report()["cells"])
        wait_until_equal(lambda: len(dead_letters(any_kafka)), len(bad))

    letters = dead_letters(any_kafka)
    assert [(headers["trackstop-reason"].decode(), value) for headers, value in letters] == bad
    for headers, _ in letters:
        assert (headers["trackstop-topic"].decode(), headers["trackstop-partition"]) == (
            any_kafka.exposures_topic,
            b"1",
        )
        assert headers["trackstop-message"]
    assert len({headers["trackstop-offset"] for headers, _ in letters}) == len(bad)


def test_a_record_too_large_even_for_a_dead_letter_blocks_nothing(redis_url, any_kafka):
    huge = exposure(PATIENT, "ann", "short", now(), segment="mobile", padding="x" * 1_040_000)
    with Trial(redis_url, any_kafka, PATIENT) as trial:
        trial.begin()
        produce(any_kafka, [huge], partition=0)
        trial.expect_counted()
        ((headers, _),) = wait_for(lambda: dead_letters(any_kafka))
    assert headers["trackstop-reason"] == b"too_large"
    assert b"1,000,000" in headers["trackstop-message"] or b"1000000" in headers["trackstop-message"]


def test_a_flood_of_bad_records_floods_neither_the_log_nor_the_metrics(redis_url, kafka):
    flood = [
        record
        for number in range(10_000)
        for record in (
            b"garbage %d" % number,
            exposure(PATIENT, "ann", f"arm-{number}", now(), segment="mobile"),
        )
    ]
    with Trial(redis_url, kafka, PATIENT) as trial:
        consumer = trial.begin()
        produce(kafka, flood)
        trial.send_visits()
        trial.expect_counted()
        wait_until_equal(lambda: len(dead_letters(kafka)), len(flood), interval=0.5)
        trial.wait_for_report(lambda report: "10,000" in repr(report["warnings"]), "the count of rejections")
        assert len(consumer.log.splitlines()) < 50
        assert "arm-" not in consumer.get("/metrics")
    reasons = Counter(headers["trackstop-reason"] for headers, _ in dead_letters(kafka))
    assert reasons == {b"malformed": 10_000, b"unknown_arm": 10_000}
