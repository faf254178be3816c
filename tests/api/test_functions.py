import html
import json
import subprocess
import sys
from importlib.metadata import distribution

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from typer.testing import CliRunner

import trackstop
from trackstop.cli.main import app

SPEC = {
    "name": "copy",
    "arms": ["control", "<b>short"],
    "metric": {"name": "purchase"},
    "margin": "20%",
    "power": 0.8,
}
USERS = {"variant": ["control", "<b>short"] * 1_000, "value": [1, 1] * 100 + [0, 1] * 100 + [0, 0] * 800}
MEANS = {"means": [[0.1], [0.2]]}


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spec.json").write_text(json.dumps(SPEC))
    (tmp_path / "means.json").write_text(json.dumps(MEANS))
    pd.DataFrame(USERS).to_csv("users.csv", index=False)
    return lambda *words: json.loads(
        CliRunner().invoke(app, [*words, "--json"], catch_exceptions=False).stdout
    )


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table, lambda _: "users.csv"])
def test_analyze_gives_the_commands_report_from_any_table(command, capfd, table):
    report = trackstop.analyze(SPEC, table(USERS), arm_column="variant")
    assert capfd.readouterr() == ("", "")
    assert report.arms["<b>short"].lift == pytest.approx(0.1)
    assert (report.decision.action, report.decision.arm) == ("ship", "<b>short")
    assert report.to_dict() == command("analyze", "spec.json", "users.csv", "--arm-column", "variant")


def test_plan_and_simulate_give_the_commands_answers(command):
    forecast = trackstop.plan("spec.json", {"means": np.array(MEANS["means"])}, daily_users=100)
    assert forecast.to_dict() == command("plan", "spec.json", "means.json", "--daily-users", "100")
    simulation = trackstop.simulate(SPEC, "means.json", runs=5, seed=1, workers=1)
    assert simulation.to_dict() == command(
        "simulate", "spec.json", "means.json", "--runs", "5", "--seed", "1"
    )
    assert (
        pd.DataFrame(forecast.rows()).set_index("mode").expected_users["proportional"]
        == forecast.expected_users
    )
    assert pl.DataFrame(simulation.rows())["ship_rate"].to_list() == [0, 1]
    for result in (forecast, simulation):
        assert "<b>short" in repr(result)
        assert "&lt;b&gt;short" in result._repr_html_()


def test_a_report_is_frozen_and_shows_itself():
    spec = SPEC | {"guardrails": {"errors": {"goal": "decrease", "tolerance": 0.05}}}
    report = trackstop.analyze(
        spec, pd.DataFrame(USERS | {"errors": USERS["value"][::-1]}), arm_column="variant"
    )
    with pytest.raises(AttributeError):
        report.decided = False
    rows = pd.DataFrame(report.rows()).set_index(["arm", "role"])
    assert rows.lift["<b>short", "goal"] == pytest.approx(0.1)
    assert rows.lift["<b>short", "guardrail"] == pytest.approx(-0.1)
    assert rows.verdict["<b>short", "guardrail"] == "passed"
    assert report.decision.reason in " ".join(str(report).split())
    page = html.unescape(report._repr_html_())
    assert "&lt;b&gt;short" in page and "<b>short" not in page


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: trackstop.analyze(SPEC, pd.DataFrame(USERS)), "arm"),
        (lambda: trackstop.analyze(SPEC, pd.DataFrame(USERS), arm_colum="variant"), "arm_column"),
        (lambda: trackstop.analyze(SPEC | {"powr": 1}, "users.csv"), "did you mean power"),
        (lambda: trackstop.analyze(7, "users.csv"), "a path or a dict"),
        (lambda: trackstop.analyze(SPEC, "no-such-file.csv"), "no-such-file"),
        (lambda: trackstop.plan(SPEC, {"means": [[0.1]]}), "means"),
        (lambda: trackstop.plan(SPEC, [0.1, 0.2]), "a path or a dict"),
        (lambda: trackstop.simulate(SPEC, MEANS, runs=0), "runs"),
    ],
)
def test_a_mistake_raises_an_exported_error_that_names_the_cause(call, cause):
    with pytest.raises(trackstop.InvalidInputError, match=cause):
        call()


def test_importing_loads_nothing_heavy_and_a_file_needs_no_data_frame_library(command):
    program = """
import logging, sys
sys.modules.update(dict.fromkeys(("pandas", "polars", "pyarrow")))
import trackstop
assert not {"numpy", "duckdb", "redis", "msgspec", "rich"} & set(sys.modules)
assert trackstop.analyze("spec.json", "users.csv", arm_column="variant").users == 2_000
assert all(getattr(trackstop, name) for name in trackstop.__all__)
import structlog
assert not structlog.is_configured() and not logging.root.handlers
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_the_version_is_the_packages():
    assert CliRunner().invoke(app, ["--version"]).stdout == f"trackstop {distribution('trackstop').version}\n"
