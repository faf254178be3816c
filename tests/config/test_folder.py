import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from trackstop.cli.main import app
from trackstop.config.folder import read_folder
from trackstop_allocator.errors import InvalidInputError

SPEC = {"name": "copy", "arms": ["a", "b", "c"], "metric": {"name": "buy"}}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, document):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps(document))


def validate(*paths):
    return CliRunner().invoke(app, ["validate", *paths], catch_exceptions=False).stdout


def test_only_experiments_are_taken_for_experiments_and_each_once():
    write("all/metrics.json", {"definitions": {"buy": {}}})
    write("all/unused.json", {"definitions": {"sell": {}}})
    write("all/one.json", SPEC | {"include": "metrics.json", "metric": {"use": "buy"}})
    write("all/team/two.JSON", SPEC | {"name": "two"})
    for ignored in ("all/.github/ci.json", "all/.hidden.json", "all/README.md"):
        write(ignored, "no experiment")
    assert validate("all", "all/team/../one.json") == "No mistake in 2 experiments.\n"


def test_every_files_mistakes_are_reported_with_those_between_files():
    write("all/a.json", SPEC | {"layer": {"name": "cart", "range": [0, 0.5]}, "delta": 2})
    write("all/b.json", SPEC)
    write("all/c.json", SPEC | {"name": "c", "layer": {"name": "cart", "range": [0.4, 0.6]}})
    write("all/d.json", SPEC | {"name": "d", "layer": {"name": "cart", "range": [0.6, 1]}})
    write("all/e.json", {"definitions": {"x": {"colour": 1}}})
    write("all/f.json", [])
    Path("all/g.toml").write_text("name =")
    Path("empty").mkdir()
    with pytest.raises(InvalidInputError) as refusal:
        validate("all", "empty", "gone")
    expected = [
        "8 mistakes:",
        "empty: it holds no",
        "cannot read gone",
        "all/g.toml: Invalid value",
        "all/a.json: delta:",
        "all/b.json: name: 'copy' is also the name in all/a.json",
        "all/e.json: definitions.x.colour: unknown key",
        "all/f.json: the file: must be a table",
        "all/c.json: layer: cart [0.4, 0.6] overlaps cart [0, 0.5] in all/a.json",
    ]
    for line, start in zip(str(refusal.value).splitlines(), expected, strict=True):
        assert line.strip().startswith(start)


@pytest.mark.parametrize(
    ("keys", "at_fault"),
    [
        ({"name": None, "mode": "x", "colour": 1}, {"name", "mode", "colour"}),
        (
            {"metric": {"nme": "buy", "window": "soon", "cap": -1}},
            {"metric.nme", "metric.window", "metric.cap"},
        ),
        ({"margin": "much", "power": 0.8, "find": "best"}, {"margin"}),
        ({"magrin": "2%", "power": 0.8}, {"magrin"}),
        ({"arms": ["a"], "split": [1, 1, 1], "values": {"a": 1}, "overrides": {"u": "a"}}, {"arms"}),
        ({"metric": {"name": "buy", "family": "gausian", "sum": "profit"}}, {"metric.family"}),
        ({"metric": {"name": "buy", "tolerance": "x"}}, {"metric.tolerance"}),
        ({"guardrails": {"a.b": {"goal": "up"}}}, {"guardrails.a.b.goal", "guardrails.a.b.tolerance"}),
        (
            {"segments": {"x": {"share": "half"}, "y": {"share": 0.5}}, "default_segment": "x"},
            {"segments.x.share"},
        ),
        ({"layer": {"name": "cart", "range": [1, 0]}}, {"layer.range"}),
        ({"include": "gone.toml", "metric": {"use": "x"}, "guardrails": {"g": {"use": "y"}}}, {"include"}),
        ({"metric": {"use": "x"}, "guardrails": {"g": {"use": "y"}}}, {"metric.use", "guardrails.g.use"}),
    ],
)
def test_a_files_mistakes_are_all_reported_and_none_that_only_follows_from_another(keys, at_fault):
    write("x.json", SPEC | keys | {"traffic": "200%"})
    mistakes = read_folder([Path("x.json")]).mistakes
    assert sorted(mistake.split(": ")[1] for mistake in mistakes) == sorted({*at_fault, "traffic"})
