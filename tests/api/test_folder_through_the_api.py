import json

from typer.testing import CliRunner

from tests.support.commands import http
from trackstop.cli.main import app

SPEC = {"name": "copy", "arms": ["a", "b"], "include": "shared.toml", "metric": {"use": "purchase"}}


def test_the_command_fills_definitions_in_and_the_api_reads_no_file(url, experiments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "copy.json").write_text(json.dumps(SPEC))

    def apply(cap):
        (tmp_path / "shared.toml").write_text(f"[definitions.purchase]\ncap = {cap}")
        words = ["apply", ".", "--reason", "merged", "--api-url", url, "--api-token", "secret"]
        return CliRunner().invoke(app, words, catch_exceptions=False).stdout

    apply(5)
    assert apply(9) == "copy is running (changed metric.cap from 5 to 9).\n"
    assert experiments.history("copy").changes[-1].reason == "changed metric.cap from 5 to 9: merged"
    experiments.stop("copy", by="test")
    assert apply(3) == "copy is stopped (left alone; its file differs).\n"

    headers = {"Authorization": "Bearer secret"}
    status, text = http(
        f"{url}/v1/experiments/new", method="PUT", body=SPEC | {"name": "new"}, headers=headers
    )
    assert (status, experiments.names()) == (400, ["copy"])
    assert "the API reads no files" in text
