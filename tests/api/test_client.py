import json
import socket
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from typer.testing import CliRunner

import trackstop
from tests.support.commands import http
from tests.support.ports import closed_port
from tests.web.examples import ARMS, AWKWARD_NAMES, DECISIVE
from trackstop.cli.main import app

SPEC = {"name": "copy", "arms": ARMS, "metric": {"name": "purchase"}}


def test_an_experiment_goes_through_its_life(url, experiments):
    client = trackstop.Client(url, token="secret")
    assert client.preview(SPEC).action == "create"
    assert client.reports() == []
    assert client.apply(SPEC, by="pipeline").state == "running"
    assert client.pause("copy", reason="a deploy").state == "paused"
    assert client.resume("copy").state == "running"
    assert client.disable("copy", "long").arms["long"].disabled
    experiments.feed(DECISIVE)
    report = client.report("copy")
    assert report.arms["short"].lift == pytest.approx(0.1)
    assert report.to_dict() == json.loads(http(f"{url}/v1/experiments/copy")[1])
    assert client.stop("copy", serve="short").serving == "short"
    start, pause, *_ = client.audit("copy")
    assert (start.by, pause.reason) == ("pipeline through the API, from 127.0.0.1", "a deploy")
    client.delete("copy")
    with pytest.raises(trackstop.UnknownExperimentError, match="'copy'"):
        client.report("copy")


@pytest.mark.parametrize("name", [*AWKWARD_NAMES, "..", "{name}"])
def test_any_name_stays_text(url, experiments, name):
    client = trackstop.Client(url, token="secret")
    assert client.apply(SPEC | {"name": name}).experiment == client.pause(name).experiment == name
    assert experiments.names() == [name]


def test_a_dict_may_hold_times_and_durations(url, experiments):
    spec = SPEC | {"deadline": datetime(2099, 1, 1, tzinfo=UTC), "lateness": timedelta(seconds=90)}
    trackstop.Client(url, token="secret").apply(spec)
    stored = experiments.history("copy").experiment
    assert (stored.deadline, stored.lateness) == (4_070_908_800 * 10**6, 90 * 10**6)


def test_each_mistake_has_its_error(url):
    client = trackstop.Client(url, token="secret")
    client.apply(SPEC)
    with pytest.raises(trackstop.UnauthorizedError, match="token"):
        trackstop.Client(url, token="wrong").delete("copy")
    with pytest.raises(trackstop.InvalidInputError, match="no arm 'tall'"):
        client.stop("copy", serve="tall")
    with pytest.raises(trackstop.RefusedError, match="arms"):
        client.apply(SPEC | {"arms": ["other", "arms"]})
    with pytest.raises(trackstop.UnknownExperimentError):
        client.delete("other")
    assert client.report("copy").state == "running"


def test_put_refuses_a_file_for_another_name_and_an_unknown_option(url, experiments):
    def put(path, body):
        return http(url + path, method="PUT", body=body, headers={"Authorization": "Bearer secret"})

    assert put("/v1/experiments/other", SPEC)[0] == 400
    assert put("/v1/experiments/copy?dryrun=1", SPEC)[0] == 400
    assert put("/v1/experiments/copy", [SPEC])[0] == 400
    assert experiments.names() == []


def test_a_consumer_that_is_away_or_silent_is_unavailable():
    with closed_port() as port, pytest.raises(trackstop.UnavailableError, match="cannot reach"):
        trackstop.Client(f"http://127.0.0.1:{port}").reports()
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = trackstop.Client(f"http://127.0.0.1:{silent.getsockname()[1]}", timeout=0.05)
        with pytest.raises(trackstop.UnavailableError, match=r"did not answer in 0\.05 s"):
            client.reports()


def test_the_token_does_not_follow_a_redirect():
    paths = []

    class Redirect(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            self.send_response(302)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Redirect) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with pytest.raises(trackstop.UnavailableError, match="302"):
            trackstop.Client(f"http://127.0.0.1:{server.server_port}", token="secret").reports()
        server.shutdown()
    assert paths == ["/v1/experiments"]


@pytest.mark.parametrize(
    "address", ["127.0.0.1:8470", "redis://127.0.0.1", "http://me:hunter2@127.0.0.1", None]
)
def test_a_mistaken_url_is_refused_and_not_repeated(address):
    with pytest.raises(trackstop.InvalidInputError, match="must look like") as refusal:
        trackstop.Client(address)
    assert "hunter2" not in str(refusal.value)


def test_the_commands_need_no_redis_when_they_have_the_api(url, experiments, tmp_path):
    (tmp_path / "x.json").write_text(json.dumps(SPEC))
    spec = str(tmp_path / "x.json")
    with closed_port() as port:
        env = {
            "TRACKSTOP_REDIS_URL": f"redis://127.0.0.1:{port}",
            "TRACKSTOP_API_URL": url,
            "TRACKSTOP_API_TOKEN": "secret",
        }

        def run(*arguments):
            return CliRunner().invoke(app, arguments, env=env, catch_exceptions=False).stdout

        assert "would be created" in run("apply", spec, "--dry-run")
        assert run("apply", spec) == "copy is running (just started).\n"
        assert run("pause", "copy", "--by", "release-bot") == "copy is paused.\n"
        assert run("resume", "copy") == "copy is running.\n"
        run("disable", "copy", "long")
        assert run("stop", "copy", "--serve", "short").endswith("Everyone gets short.\n")
        assert json.loads(run("status", "copy", "--json"))["state"] == "stopped"
        assert "release-bot" in run("audit", "copy")
        run("delete", "copy", "--yes")
    assert experiments.names() == []
