import json

from tests.events.records import EXPOSURE, NOW, RECORD_TIME, Record
from trackstop.events.mapping import TopicMapping, parse_mapping
from trackstop.kafka.dead_letter_records import Replay, read_letters
from trackstop_allocator.common.kafka_settings import EXPOSURES_TOPIC, KafkaSettings


def letter(offset, **notes):
    notes = {"reason": "unknown_arm", "topic": EXPOSURES_TOPIC, "partition": 0, "offset": offset, **notes}
    headers = [("trace", b"t"), *((f"trackstop-{name}", str(note).encode()) for name, note in notes.items())]
    record = Record(EXPOSURE, "dead", headers)
    record.key = lambda: b"key"
    return record


def replay_of(records, mapping):
    replay = Replay(mapping, KafkaSettings(brokers=""), NOW)
    replay.add_letters(read_letters(records, None), lambda _: None)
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
