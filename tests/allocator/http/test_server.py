"""`trackstop allocator` as a process: its start, its end, its probes and its metrics."""

import json
import signal
import socket
import subprocess

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.allocator.example_plans import NAME, all_to, make_plan, publish, publish_text, users
from tests.support.commands import Trackstop, http
from tests.support.processes import listening_hosts
from tests.support.tools import REPOSITORY, require_tool
from tests.support.topics import read_topic
from tests.support.waiting import wait_for, wait_until_equal

ASSIGN = "/v1/assign?experiment=checkout&user="


def figures(sidecar):
    families = text_string_to_metric_families(sidecar.get("/metrics"))
    samples = (sample for family in families for sample in family.samples)
    return {
        " ".join((s.name.removeprefix("trackstop_allocator_"), *s.labels.values())): s.value for s in samples
    }


def test_it_is_one_light_process_on_loopback_that_ends_cleanly(server, commands):
    publish(server.client, make_plan())
    sidecar = commands.allocator()
    sidecar.get(ASSIGN + "u")
    process = psutil.Process(sidecar.process.pid)
    assert not process.children()
    assert listening_hosts([process.pid]) == {"127.0.0.1"}
    libraries = " ".join(each.path for each in process.memory_maps())
    assert "hiredis" in libraries
    assert not [name for name in ("numpy", "scipy", "rdkafka") if name in libraries]
    with socket.create_connection(("127.0.0.1", sidecar.port)) as stalled:
        stalled.sendall(b"POST /ofrep/v1/evaluate/flags HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n")
        sidecar.get("/healthz")
        process.send_signal(signal.SIGINT)
        assert sidecar.process.wait(60) == 0
    assert {json.loads(line)["level"] for line in sidecar.log.splitlines()} == {"info"}


def test_it_starts_without_redis_says_where_and_becomes_ready_by_itself(server, commands):
    server.kill()
    sidecar = commands.allocator(wait=False)
    wait_for(lambda: sidecar.get("/healthz"), ignoring=OSError)
    place = f"Redis at 127.0.0.1:{server.port}"
    for path in ("/readyz", ASSIGN + "u"):
        status, text = http(sidecar.url + path)
        assert (status, place in text) == (503, True)
    assert place in sidecar.log
    assert "Traceback" not in sidecar.log
    server.start()
    sidecar.wait_until_ready()
    assert sidecar.stop() == 0


def test_after_a_kill_it_restarts_from_saved_plans_and_is_ready_without_redis(server, commands, tmp_path):
    publish(server.client, all_to("long"))
    file = tmp_path / "plans.json"
    commands.allocator("--saved-plans", file).kill()
    server.kill()
    sidecar = commands.allocator("--saved-plans", file)
    answer = sidecar.json(ASSIGN + "u")
    assert (answer["arm"], answer["reason"]) == ("long", "redis_unavailable")
    now = figures(sidecar)
    assert (now["redis_up"], now["unstored_assignments"]) == (0, 1)
    wait_for(lambda: figures(sidecar)["plan_age_seconds"] > now["plan_age_seconds"] + 0.5)


def test_a_port_in_use_is_refused_even_if_another_sidecar_has_it(commands):
    port = commands.allocator().port
    assert f"port {port}" in commands.run("allocator", "--port", port, status=2).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--deadline", "100"], "50ms"), (["--redis-url", "redis://:s3cr3t/x@127.0.0.1"], "Redis URL")],
)
def test_a_bad_flag_gets_one_line(commands, flags, message):
    [line] = commands.run("allocator", "--port", 0, *flags, status=2).stderr.splitlines()
    assert message in line
    assert "s3cr3t" not in line


def test_metrics_count_every_answer_pass_promtool_and_are_documented(server, kafka):
    publish(server.client, make_plan(), make_plan(None, experiment="off", uid=8, state="paused"))
    publish_text(server.client, "unreadable", b"{")
    with Trackstop(redis_url=server.url, kafka=kafka) as commands:
        sidecar = commands.allocator("--publish-exposures", "--token-secret", "s", "--deadline", "20s")
        for user in users(5):
            sidecar.get(ASSIGN + user)
        sidecar.get(ASSIGN + "unseen&expose=false&token=garbled")
        sidecar.get("/v1/assign?experiment=off&user=u")
        http(f"{sidecar.url}/v1/assign?experiment=nothing&user=u")
        for path, user in ((f"/{NAME}", "single"), ("", "bulk")):
            body = {"context": {"targetingKey": user}}
            http(f"{sidecar.url}/ofrep/v1/evaluate/flags{path}", method="POST", body=body)
        expected = {
            "answers_total assigned": 8,
            "answers_total paused": 2,
            "answers_total stopped": 0,
            "errors_total 404": 1,
            "latency_seconds_count": 9,
            "exposures_total delivered": 6,
            "refused_tokens_total": 1,
            "plans": 2,
            "unreadable_plans": 1,
            "redis_up": 1,
        }
        wait_until_equal(lambda: {k: v for k, v in figures(sidecar).items() if k in expected}, expected)
        text = sidecar.get("/metrics")
    exposed = {json.loads(message.value())["user"] for message in read_topic(kafka, kafka.exposures_topic)}
    assert exposed == {*users(5), "single"}
    subprocess.run([require_tool("promtool"), "check", "metrics"], input=text, text=True, check=True)
    manual = (REPOSITORY / "docs" / "allocator.md").read_text()
    names = [line.split()[2] for line in text.splitlines() if line.startswith("# TYPE trackstop")]
    assert [name for name in names if f"`{name}" not in manual] == []
