import json
from pathlib import Path

import pytest

from trackstop.config.experiment_file import document_of, experiment_of, load_experiment
from trackstop_allocator.errors import InvalidInputError

SHARED = {
    "toml": """[definitions.revenue]
name = "purchase"
family = "gaussian"
cap = 500
where = { size = 10 }
[definitions.crashes]
goal = "decrease"
tolerance = "5%"
may_be_empty = true
""",
    "yaml": """Definitions:
  revenue: {Name: purchase, family: gaussian, cap: 500, where: {size: 10}}
  crashes: {goal: decrease, tolerance: 5%, may_be_empty: yes}
""",
    "json": """{"definitions": {
"revenue": {"name": "purchase", "family": "gaussian", "cap": 500, "where": {"size": 10}},
"crashes": {"goal": "decrease", "tolerance": "5%", "may_be_empty": true}}}""",
}
BASE = {"name": "copy", "arms": ["a", "b"]}
USING = BASE | {
    "metric": {"use": "revenue", "cap": 100},
    "guardrails": {"stability": {"use": "crashes"}},
    "metrics": {"uncapped": {"use": "revenue", "cap": None}, "shown": {"use": "crashes"}},
}
REVENUE = {"name": "purchase", "family": "gaussian", "where": {"size": 10}}
CRASHES = {"name": "crashes", "goal": "decrease", "may_be_empty": True}
SPELT_OUT = BASE | {
    "metric": REVENUE | {"cap": 100},
    "guardrails": {"stability": CRASHES | {"tolerance": "5%"}},
    "metrics": {"uncapped": REVENUE, "shown": CRASHES},
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("shared.toml").write_text(SHARED["toml"])


@pytest.mark.parametrize("kind", SHARED)
def test_use_starts_from_a_definition_and_own_keys_win(kind):
    Path(f"shared.{kind}").write_text(SHARED[kind])
    Path("team").mkdir()
    Path("team/x.json").write_text(json.dumps(USING | {"include": f"../shared.{kind}"}))
    expected = experiment_of(SPELT_OUT)
    assert load_experiment("team/x.json") == expected
    assert (
        load_experiment(USING | {"include": [Path(f"shared.{kind}"), f"team/../shared.{kind}"]}) == expected
    )
    assert experiment_of(document_of("team/x.json")[1]) == expected


def test_what_the_api_takes_reads_no_file():
    with pytest.raises(InvalidInputError, match="include: the API reads no files"):
        experiment_of(USING | {"Include": "shared.toml"})


@pytest.mark.parametrize(
    ("other", "keys", "message"),
    [
        ("", {"include": "gone.toml"}, "include: cannot read gone.toml: No such file"),
        ("", {"include": ["a\0.toml"]}, "include: must be a path or a list of paths"),
        ("", {"include": {"a": 1}}, "include: must be a path or a list of paths"),
        ("", {"include": None}, "metric.use: there is no definition named 'revenue'; none is included"),
        ("", {"metric": {"use": "revnue"}, "include": "shared.toml"}, "files define revenue, crashes"),
        ("", {"definitions": {}}, "definitions: belong in a file of their own"),
        ("", {}, r"other.toml: the file: must hold \[definitions.NAME\]"),
        ("[definitions.crashes]", {}, "'crashes' is defined in both shared.toml and other.toml"),
        ('include = "x.toml"\n[definitions.x]', {}, "other.toml: include: an included file holds only"),
        (
            '[definitions.x]\nwindow = "soon"',
            {"metric": {"use": "x"}},
            r"metric.window: .* \(from 'x' in other.toml\)",
        ),
        ("definitions = 3", {}, "other.toml: definitions: must be a table"),
        (
            "[definitions.x]\nwindw = 1",
            {},
            "other.toml: definitions.x.windw: unknown key; did you mean window",
        ),
        ("[definitions.x", {}, "include: other.toml: Expected"),
    ],
)
def test_a_mistake_is_named(other, keys, message):
    Path("other.toml").write_text(other)
    with pytest.raises(InvalidInputError, match=message):
        load_experiment(USING | {"include": ["shared.toml", "other.toml"]} | keys)
