"""The `export` command, on counts in a real store."""

import csv
import io
import json
import random

import msgspec
import pytest
from pyarrow import parquet
from typer.testing import CliRunner

from tests.files.reading import analyse_file, approximately
from tests.store.harness import START, Store, experiment
from tests.support.agreement import SEVERAL_METRICS, random_events
from trackstop.cli.main import app
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import SECOND

FIGURES = ("users", "mean", "lift", "interval", "standard_error", "variance_reduction", "verdict")


@pytest.fixture
def store(redis_url):
    with Store(redis_url) as opened:
        yield opened


@pytest.fixture
def export(redis_url):
    return lambda path, name="test": CliRunner().invoke(
        app, ["export", name, str(path), "--redis-url", redis_url]
    )


def count(store, spec, events):
    store.apply(spec)
    store.now = START + 200 * SECOND
    store.fold(*events)
    store.pass_time(1_000)


def figures(report):
    return {
        name: {key: arm[key] for key in (*FIGURES, "metrics", "guardrails", "segments")}
        for name, arm in report["arms"].items()
    }


def test_an_export_gives_the_live_reports_figures(store, export, tmp_path):
    spec = experiment(family="gaussian", segments={"x": {}, "y": {}}, **SEVERAL_METRICS)
    count(store, spec, random_events(random.Random(0), [spec], START, people=400, events=3_000))
    live = json.loads(msgspec.json.encode(store.experiments.report("test")))
    assert live["mature_users"] == live["users"] > 300
    assert live["arms"]["b"]["lift"]
    for path in (tmp_path / "counts.csv", tmp_path / "counts.parquet"):
        assert export(path).exit_code == 0
        found = analyse_file(path, spec).report
        assert found["cells"] == approximately(live["cells"])
        assert figures(found) == approximately(figures(live))


def test_names_like_formulas_are_written_as_text_and_read_back(store, export, tmp_path):
    arms = ["=1+1", "+10%", "-5", "@home"]
    spec = experiment(family="gaussian", arms=arms, segments={"=A1": {}})
    seen = [Exposure("test", f"{arm}/{n}", arm, START, "=A1", 0) for arm in arms for n in range(2)]
    refund = Conversion(user="-5/0", ts=START + SECOND, metric="purchase", value=-3)
    count(store, spec, [*seen, refund])
    rows = csv.DictReader(io.StringIO(export("-").stdout))
    assert [[row[key] for key in ("arm", "segment", "users", "total", "scatter")] for row in rows] == [
        ["'=1+1", "'=A1", "2", "0", "0"],
        ["'+10%", "'=A1", "2", "0", "0"],
        ["'-5", "'=A1", "2", "-3", "4.5"],
        ["'@home", "'=A1", "2", "0", "0"],
    ]
    for path in (tmp_path / "counts.csv", tmp_path / "counts.parquet"):
        assert export(path).exit_code == 0
        assert analyse_file(path, spec).arms == dict.fromkeys(arms, (2, 0)) | {"-5": (2, -3)}
    assert parquet.read_table(tmp_path / "counts.parquet")["arm"].to_pylist() == arms


def test_a_failed_export_leaves_the_folder_as_it_was(store, export, tmp_path):
    store.apply(experiment())
    kept = tmp_path / "counts.csv"
    kept.write_text("earlier")
    for result, cause in [
        (export(kept, "other"), "other"),
        (export(tmp_path / "counts.xlsx"), "should end in .csv or .parquet"),
        (export(tmp_path / "missing" / "counts.csv"), "cannot write"),
    ]:
        assert result.exit_code != 0
        assert cause in f"{result.output}{result.exception}"
    assert list(tmp_path.iterdir()) == [kept]
    assert kept.read_text() == "earlier"
