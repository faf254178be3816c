"""Small inputs of kinds that real streams and tables have, each in a folder with its right answer.

In expected.json, `flags` are those of `analyze`, and `arms` gives each arm's users and total. `verdict` and
`half_width` are the second arm's. `warns` lists kinds of warning, and `says` is text that one must hold.
The decision has another action than `not_action`.
"""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from trackstop.cli.main import app

CASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.json"))
DATA_WARNINGS = {"placeholder_ids", "unmatched_conversions", "mixed_currencies", "little_overlap"}
REPORT_WARNINGS = {"silent_metric", "assumed_goal", "covariate_imbalance"}
"""They take the planner, which `check` does not run."""


def expected_of(case):
    return json.loads((case / "expected.json").read_text())


READ_WRONGLY = [case for case in CASES if REPORT_WARNINGS.isdisjoint(expected_of(case).get("warns", ()))]


def data_of(case):
    (path,) = (*case.glob("events.jsonl*"), *case.glob("table.csv"))
    return path


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def answer(*arguments):
    return json.loads(run(*arguments, "--json"))


def assert_warnings(warnings, expected):
    kinds, wanted = {warning["kind"] for warning in warnings}, set(expected.get("warns", ()))
    assert wanted <= kinds
    assert kinds & DATA_WARNINGS <= wanted
    assert expected.get("says", "") in " ".join(warning["message"] for warning in warnings)


def assert_right(report, expected):
    for arm, (users, total) in expected.get("arms", {}).items():
        cells = [cell for cell in report["cells"] if cell["arm"] == arm]
        assert [sum(cell[key] for cell in cells) for key in ("users", "total")] == pytest.approx(
            [users, total]
        )
    assert report["decision"]["action"] != expected.get("not_action")
    second = list(report["arms"].values())[1]
    if "verdict" in expected:
        assert second["verdict"] == expected["verdict"]
    if "half_width" in expected:
        (least, most), (low, high) = expected["half_width"], second["interval"]
        assert least <= (high - low) / 2 <= most
    assert_warnings(report["warnings"], expected)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_analyze_gives_the_right_answer(case):
    expected = expected_of(case)
    assert_right(answer("analyze", case / "experiment.toml", data_of(case), *expected["flags"]), expected)


@pytest.mark.parametrize("case", READ_WRONGLY, ids=lambda case: case.name)
def test_check_finds_the_same_faults(case):
    expected = expected_of(case)
    result = answer("check", data_of(case), "--spec", case / "experiment.toml", *expected["flags"])
    assert result["rejected"] == {}
    assert_warnings(result["warnings"], expected)
