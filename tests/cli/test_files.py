import gzip
import json
import os
import pty
import random
import subprocess
from contextlib import suppress

import pytest

from tests.files.count.test_logs import random_log
from tests.files.reading import analyse_file, conversion, exposure, json_lines
from tests.support.commands import COMMAND, Trackstop
from tests.support.ports import closed_port
from tests.support.reference import cells_of
from tests.support.topics import fresh_topics, read_topic
from tests.support.waiting import wait_until_equal
from trackstop import clock
from trackstop.config.experiment_file import load_experiment
from trackstop.model.units import DAY


def save(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def spec(folder, family="bernoulli", **settings):
    document = {"name": "e", "arms": ["a", "b"], "metric": {"name": "buy", "family": family}}
    return save(folder, "e.json", json.dumps(document | settings))


def events_in(kafka, topic):
    return [json.loads(message.value()) for message in read_topic(kafka, topic)]


def test_analyze_reads_gzip_from_standard_input_and_writes_the_page(tmp_path):
    data = save(tmp_path, "d.gz", gzip.compress(b"variant;value\na;TRUE\nb;0\n\x1b[31mc;1\n"))
    with Trackstop() as t, data.open("rb") as stdin:
        flags = ("--arm-column", "variant", "--json", "--html", tmp_path / "page.html")
        done = t.run("analyze", spec(tmp_path), "-", *flags, stdin=stdin)
    assert cells_of(json.loads(done.stdout)) == {("a", "all"): (1, 1), ("b", "all"): (1, 0)}
    assert "line 4: arm" in done.stderr
    assert "\x1b" not in done.stderr
    assert "unknown_arm: 1" in (tmp_path / "page.html").read_text()


def test_analyze_shows_progress_on_a_terminal_and_keeps_it_out_of_the_result(tmp_path):
    data = save(tmp_path, "d.csv", "arm,value\n" + "a,1\n" * 500)
    terminal, stderr = pty.openpty()
    command = [*COMMAND, "analyze", spec(tmp_path), data, "--json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=stderr, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(stderr)
        shown = b""
        with suppress(OSError):
            while more := os.read(terminal, 4_096):
                shown += more
        assert json.load(process.stdout)["users"] == 500
    os.close(terminal)
    assert b"2.0/2.0 kB" in shown


def test_analyze_will_not_write_the_page_over_its_data(tmp_path):
    data = save(tmp_path, "d.csv", "arm,value\na,1\n")
    with Trackstop() as t:
        assert "overwrite" in t.run("analyze", spec(tmp_path), data, "--html", data, status=2).stderr
    assert data.read_text() == "arm,value\na,1\n"


def test_send_publishes_lines_as_they_are_and_makes_the_topics(kafka, tmp_path):
    fresh = fresh_topics(kafka.brokers, create=False)
    lines = json_lines([exposure("u", segment="web"), b"\xe9 not JSON", conversion("u")]).splitlines()
    with Trackstop(kafka=fresh) as t:
        assert t.run("send", save(tmp_path, "log", b"\r\n".join(lines))).stdout == "Sent 3 events.\n"
    exposures, conversions = (
        read_topic(fresh, topic) for topic in (fresh.exposures_topic, fresh.conversions_topic)
    )
    assert {(each.key(), each.value()) for each in exposures} == {(b"e:web", lines[0]), (None, lines[1])}
    assert [each.value() for each in conversions] == [lines[2]]
    assert len({each.timestamp() for each in exposures + conversions}) == 1


def test_send_names_a_line_that_kafka_will_not_take_and_sends_the_rest(kafka, tmp_path):
    log = save(
        tmp_path, "log", json_lines([exposure("u"), exposure("v", pad="x" * 2_000_000), exposure("w")])
    )
    with Trackstop(kafka=kafka) as t:
        assert "line 2: too large" in t.run("send", log, status=2).stderr
    assert sorted(event["user"] for event in events_in(kafka, kafka.exposures_topic)) == ["u", "w"]


def test_a_table_needs_kafka_alone_and_two_files_share_no_user(kafka, tmp_path):
    rows = "arm,segment,value\na,web,1\nb,,0\n"
    with closed_port() as port, Trackstop(kafka=kafka, redis_url=f"redis://127.0.0.1:{port}") as t:
        done = t.run("send", save(tmp_path, "one.csv", rows), "--experiment", "e")
        first = events_in(kafka, kafka.exposures_topic)
        t.run("send", save(tmp_path, "two.csv", rows + "b,web,0\n"), "--experiment", "e")
        counts = save(tmp_path, "three.csv", rows + "b,web,3\n")
        assert "--family" in t.run("send", counts, "--experiment", "e", status=2).stderr
    assert "segment is missing" in done.stderr
    assert sorted(event.get("segment", "") for event in first) == ["", "web"]
    assert first[0]["ts"] == first[1]["ts"]
    users = [event["user"] for event in events_in(kafka, kafka.exposures_topic)]
    assert len(users) == len(set(users)) == 5
    assert [event["experiment"] for event in events_in(kafka, kafka.conversions_topic)] == ["e", "e"]


@pytest.mark.parametrize(("family", "conversions"), [("gaussian", 2), ("poisson", 5)])
def test_a_table_sent_twice_is_counted_once_in_its_family(trackstop, kafka, tmp_path, family, conversions):
    table = save(tmp_path, "t.csv", "user,arm,value\n1,a,3\n1,a,2\n2,b,\n")
    trackstop.run("apply", spec(tmp_path, family))
    trackstop.run("send", table, "--experiment", "e")
    assert len(read_topic(kafka, kafka.conversions_topic)) == conversions
    trackstop.run("send", table, "--experiment", "e")
    consumer = trackstop.consumer()
    wait_for_events(consumer, 2 * (3 + conversions))
    assert cells_of(consumer.json("/v1/experiments/e")) == {("a", "all"): (1, 5), ("b", "all"): (1, 0)}


def wait_for_events(consumer, count):
    def handled():
        lines = consumer.get("/metrics").splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith("trackstop_events_total{"))

    wait_until_equal(handled, count)


def test_analyze_gives_the_live_services_counts(trackstop, tmp_path):
    events = random_log(random.Random(1), 300)
    shift = clock.now() - 2 * DAY - events[0]["ts"]
    events = [event | {"ts": event["ts"] + shift} for event in events]
    odd = [
        b"null",
        exposure("x", ts="soon"),
        exposure("y", ts=clock.now() + DAY),
        exposure(5.0, " B", None, segment="X"),
    ]
    log = save(tmp_path, "log.jsonl", json_lines([*events, *odd, {"metric": "buy", "user": "5", "value": 2}]))
    file = spec(tmp_path, "gaussian", segments={"x": {}, "y": {}}, lateness="30d")
    trackstop.run("apply", file)
    trackstop.run("send", log)
    consumer = trackstop.consumer()
    expected = analyse_file(log, load_experiment(file), now=clock.now()).report
    assert expected["users"] > 100
    wait_until_equal(lambda: consumer.json("/v1/experiments/e")["cells"], expected["cells"])
