import json

import pytest

from tests.events.records import EXPOSURE, NOW, RECORD_TIME, Record, decode
from trackstop.events.mapping import TopicMapping, parse_mapping
from trackstop.kafka.dead_letters import DeadLetter, Replay, read_letters
from trackstop.model.events import Conversion, Exposure, Identify
from trackstop.model.experiment import Experiment, Metric
from trackstop_allocator.common.settings import EXPOSURES_TOPIC, KafkaSettings


def letter(offset, **notes):
    notes = {"reason": "unknown_arm", "topic": EXPOSURES_TOPIC, "partition": 0, "offset": offset, **notes}
    headers = [("trace", b"t"), *((f"trackstop-{name}", str(note).encode()) for name, note in notes.items())]
    record = Record(EXPOSURE, "dead", headers)
    record.key = lambda: b"key"
    return record


def replay_of(records, mapping):
    replay = Replay(mapping=mapping, kafka=KafkaSettings(brokers=""), experiments=[], now=NOW)
    replay.add_letters(read_letters(records, None))
    return replay


def test_a_letter_written_twice_is_read_once():
    assert [each.offset for each in read_letters([letter(1), letter(2), letter(1)], None)] == [1, 2]


def test_a_truncated_letter_is_never_replayed():
    replay = replay_of([letter(1, truncated="true")], TopicMapping())
    assert (replay.fixed, replay.still_rejected) == ([], {"too_large": 1})


def test_a_mapped_default_topic_gets_the_record_back_as_it_was():
    mapping = parse_mapping({"topics": {EXPOSURES_TOPIC: {"arms": {"short": "long"}}}})
    (record,) = replay_of([letter(1)], mapping).fixed
    assert (record.topic, record.key, record.ts) == (EXPOSURES_TOPIC, b"key", RECORD_TIME)
    assert (json.loads(record.value), record.headers) == (EXPOSURE, [("trace", b"t")])


VIEWED = {
    "event": "Experiment Viewed",
    "anonymousId": "d",
    "properties": {"experiment_id": "e", "variation_id": "a", "covariates": {"spend": 2}},
}
PAID = {"event": "paid", "userId": "u"}


def segment_record(value, **notes):
    made = Record(value, headers=[(f"trackstop-{name}", note.encode()) for name, note in notes.items()])
    made.key = lambda: None
    return made


def replay_one(value, reason, topic=(), family="bernoulli", **layout):
    plan = Replay(
        mapping=parse_mapping({"topics": {"events": {"preset": "segment", **layout}}}),
        kafka=KafkaSettings(brokers=""),
        experiments=[Experiment(name="e", arms=("a", "b"), metric=Metric(name="paid", family=family))],
        now=NOW,
    )
    plan.add_letters([DeadLetter(segment_record(value, topic="events", reason=reason))])
    plan.add_related(lambda: map(segment_record, topic))
    return plan


def events(outgoing):
    return [decode(each.value, topic=each.topic) for each in outgoing]


def test_an_exposure_brings_the_conversions_that_links_lead_to():
    links = [
        {"type": "alias", "previousId": "old", "userId": "u"},
        {"type": "identify", "anonymousId": "d", "userId": "old"},
    ]
    topic = [{"batch": [PAID, PAID | {"userId": "stranger"}, 7]}, PAID, *links]
    plan = replay_one(VIEWED, "unknown_arm", topic)
    assert events(plan.fixed) == [Exposure("e", "d", "a", RECORD_TIME, covariates={"spend": 2})]
    assert set(events(plan.links)) == {Identify("old", "d", RECORD_TIME), Identify("u", "old", RECORD_TIME)}
    assert events(plan.conversions) == [Conversion("u", RECORD_TIME, "paid")]


def test_a_letter_that_is_now_a_batch_is_replayed_event_by_event():
    plan = replay_one({"batch": [PAID, PAID | {"timestamp": "soon"}, {"type": "page"}]}, "malformed")
    assert (len(plan.fixed), plan.still_rejected, plan.skipped) == (1, {"bad_time": 1}, 1)


@pytest.mark.parametrize(("family", "replayed"), [("gaussian", 0), ("poisson", 1)])
def test_an_unusable_value_holds_a_letter_back_only_while_a_metric_sums_it(family, replayed):
    plan = replay_one(PAID | {"properties": {"revenue": "monthly"}}, "bad_value", family=family)
    assert plan.still_rejected.total() == 1 - replayed
    assert [bool(event.value_problem) for event in events(plan.fixed)] == [True] * replayed


def test_an_id_that_only_the_mapping_calls_real_goes_back_to_its_topic():
    value = PAID | {"userId": "guest"}
    assert replay_one(value, "placeholder_id").still_rejected == {"placeholder_id": 1}
    (outgoing,) = replay_one(value, "placeholder_id", real_ids=["guest"]).fixed
    assert (outgoing.topic, json.loads(outgoing.value)) == ("events", value)
