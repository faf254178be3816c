import json

from confluent_kafka.admin import NewTopic

from tests.cli.test_files import events_in, save, spec
from tests.support.reference import cells_of
from tests.support.topics import create_topics, produce, read_topic
from tests.support.waiting import wait_until_equal
from trackstop import clock
from trackstop.model.units import DAY


def test_dead_letters_are_listed_and_then_replayed_after_a_fix(trackstop, kafka, tmp_path):
    def mapping(**layout):
        return save(tmp_path, "m.json", json.dumps({"topics": {"web": {"preset": "segment", **layout}}}))

    ts = clock.now() - DAY
    viewed = {"event": "Experiment Viewed", "userId": "u", "timestamp": ts}
    viewed["properties"] = {"experiment_id": "e", "variation_id": 1}
    bought = {"event": "buy", "userId": "u", "timestamp": ts + 1, "properties": {"revenue": 5}}
    create_topics(kafka, NewTopic("web", 1, 1))
    trackstop.run("apply", spec(tmp_path, "gaussian"))
    produce(kafka, [viewed, bought, bought | {"userId": "other"}, b"\xe9 junk"], topic="web")
    consumer = trackstop.consumer("--mapping", mapping())
    wait_until_equal(lambda: len(read_topic(kafka, kafka.dead_letters_topic)), 2)

    listed = trackstop.json("dead-letters", "list")
    assert listed["reasons"] == {"unknown_arm": 1, "malformed": 1}
    assert {(each["topic"], each["offset"]) for each in listed["letters"]} == {("web", 0), ("web", 3)}
    assert (
        json.loads(trackstop.run("dead-letters", "list", "--reason", "unknown_arm", "--values").stdout)
        == viewed
    )
    assert "unknown_arm (1)" in trackstop.run("dead-letters", "replay", "--mapping", mapping()).stdout
    assert not read_topic(kafka, kafka.exposures_topic)

    said = trackstop.run("dead-letters", "replay", "--mapping", mapping(arms={"1": "b"})).stdout
    assert "left alone: malformed (1)." in said
    wait_until_equal(lambda: cells_of(consumer.json("/v1/experiments/e")), {("b", "all"): (1, 5)})
    assert [event["user"] for event in events_in(kafka, kafka.conversions_topic)] == ["u"]
    assert len(read_topic(kafka, "web")) == 4
