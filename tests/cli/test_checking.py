import json

from tests.cli.test_files import save, spec
from tests.files.reading import conversion, exposure, json_lines
from tests.support.commands import Trackstop
from tests.support.topics import admin, produce

VIEWED = {
    "event": "Experiment Viewed",
    "userId": 7,
    "properties": {"experiment_id": "e", "variation_id": "0"},
}


def test_check_shows_how_each_line_is_read_and_why_any_is_rejected(tmp_path):
    at = "2020-02-01 10:00:00"
    log = save(
        tmp_path, "log", json_lines([exposure(7, ts=at), conversion(7, "soon"), exposure(8, "\x1b[2J", at)])
    )
    with Trackstop() as t:
        lines = t.run("check", log, "--spec", spec(tmp_path)).stdout.splitlines()
    assert lines[0] == "line 1: exposure experiment='e' user='7' arm='a' ts='2020-02-01T10:00:00Z'"
    assert lines[1].startswith("line 2: rejected as bad_time: ts ")
    assert lines[2].startswith("line 3: rejected as unknown_arm")
    assert "outcomes: exposure (1), rejected (2)" in lines
    assert "\x1b" not in "".join(lines)


def test_check_goes_through_a_whole_table_in_order(tmp_path):
    table = save(tmp_path, "t.csv", "arm,value\na,1,5\nb,yes\na,oops\n")
    with Trackstop() as t:
        samples = t.json("check", table)["samples"]
    assert [(each["where"], each.get("reason")) for each in samples] == [
        ("line 2", "malformed"),
        ("line 3", None),
        ("line 4", "bad_value"),
    ]
    assert samples[1]["fields"] == {"arm": "b", "value": 1}


def test_check_reads_the_latest_records_of_a_topic_through_a_mapping(any_kafka, tmp_path):
    topic = any_kafka.conversions_topic
    produce(any_kafka, [b"old junk"] * 9 + [VIEWED, {"type": "page"}, b"{"], topic=topic, partition=1)
    mapping = save(
        tmp_path, "m.json", json.dumps({"topics": {topic: {"preset": "segment", "arms": {"0": "a"}}}})
    )
    with Trackstop(kafka=any_kafka) as t:
        result = t.json("check", "--topic", topic, "--mapping", mapping, "--last", 3)
        assert "no topic 'absent'" in t.run("check", "--topic", "absent", status=2).stderr
    assert result["outcomes"] == {"exposure": 1, "skipped": 1, "rejected": 1}
    assert result["names"]["arm"] == {"a": 1}
    assert "absent" not in admin(any_kafka).list_topics(timeout=60).topics
