import json
import xml.etree.ElementTree as ElementTree

import pytest
from typer.testing import CliRunner

from tests.support.commands import Trackstop
from trackstop.cli.statistics import commands
from trackstop_allocator.errors import InvalidInputError

# The paper's profit example: a price, less a cost.
PROFIT = {
    "arms": ["control", "first", "second"],
    "mode": "active",
    "metric": {"name": "profit", "family": "gaussian"},
    "segments": {"price": {"share": 0.5, "importance": 1}, "cost": {"share": 0.5, "importance": -1}},
}
PROFIT_MEANS = {"means": [[10, 6], [12, 7.5], [9, 5.6]], "variances": [[4, 1], [9, 1], [4, 0.25]]}


@pytest.fixture
def files(tmp_path):
    def write(means, **keys):
        spec = {"name": "copy", "arms": ["control", "short"], "metric": {"name": "click"}} | keys
        (tmp_path / "spec.json").write_text(json.dumps(spec))
        (tmp_path / "means.json").write_text(
            json.dumps(means if isinstance(means, dict) else {"means": means})
        )
        return tmp_path / "spec.json", tmp_path / "means.json"

    return write


def run(*arguments):
    result = CliRunner().invoke(commands, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def answer(*arguments):
    return json.loads(run(*arguments, "--json").stdout, parse_constant=pytest.fail)


def test_plan_gives_the_oracle_of_the_profit_example(files):
    found = Trackstop().json("plan", *files(PROFIT_MEANS, **PROFIT))
    assert found["characteristic_time"] == pytest.approx(441.076, abs=1e-3)
    assert found["weights"][1] == pytest.approx([0.37138, 0.12379], abs=1e-5)
    assert found["duality_gap"] <= 1e-6
    assert found["expected_users"] < found["even_split"]["expected_users"]


def test_plan_shows_each_mode_beside_an_even_split_in_days(files):
    arguments = "plan", *files(PROFIT_MEANS, **PROFIT), "--daily-users", 100
    found, lines = answer(*arguments), run(*arguments).stdout.splitlines()
    for name, option in (*found["modes"].items(), ("even split", found["even_split"])):
        [line] = [line for line in lines if line.startswith(name)]
        assert f"{option['expected_users']:,}" in line
        assert f"{option['days']:.1f}" in line


def test_plan_says_that_a_tie_needs_a_margin_and_keeps_names_as_text(files):
    paths = files([0.1, 0.1], name="[red]x\x1b[2J", arms=["control", "[/b]"])
    found, text = answer("plan", *paths), run("plan", *paths).stdout
    assert found["characteristic_time"] is found["expected_users"] is None
    assert "'[/b]' ties with the control" in text
    assert "[red]x\\x1b[2J" in text


def test_simulate_is_reproducible_on_any_number_of_cores_and_shows_progress(files):
    arguments = "simulate", *files([0.1, 0.2]), "--runs", 20
    done = Trackstop().run(*arguments, "--seed", 3, "--workers", 2, "--json")
    found = json.loads(done.stdout)
    assert found == answer(*arguments, "--seed", 3, "--workers", 1)
    assert found["mean_users"] != answer(*arguments, "--seed", 4)["mean_users"]
    assert (found["decided_rate"], found["error_rate"]) == (1, 0)
    assert "20 of 20 runs" in done.stderr


@pytest.mark.parametrize("engine", [(), ("--round-by-round",)])
@pytest.mark.parametrize("sampler", ["track_and_stop", "best_challenger", "uniform"])
def test_simulate_gives_up_at_the_cap_and_says_so(files, engine, sampler):
    paths = files([0.1, 0.1], method="glr", delta=1e-300)
    found = answer("simulate", *paths, "--runs", 2, "--max-users", 150, "--sampler", sampler, *engine)
    assert (found["mean_users"], found["decided_rate"]) == (150, 0)
    assert "needs a margin" in found["notes"][0]
    assert "2 of 2 runs had no decision by 150 users" in found["notes"][1]


def test_simulate_applies_the_drift(files):
    drift = {"period_users": 5000, "factors": [0, 1]}
    found = answer("simulate", *files({"means": [0.1, 0.9], "drift": drift}), "--runs", 2)
    assert found["mean_users"] > 5000


def test_simulate_plots_names_that_look_like_formulas(files, tmp_path):
    paths = files([0.1, 0.3], name="$\\nothing$ 日本", arms=["$5", "$\\nor this$"])
    text = run("simulate", *paths, "--runs", 3, "--plot", tmp_path / "runs.svg").stdout
    assert "100.0% (3 of 3)" in text
    assert ElementTree.parse(tmp_path / "runs.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize(
    ("command", "flag", "value"),
    [
        ("simulate", "--runs", 0),
        ("simulate", "--seed", -1),
        ("simulate", "--max-users", 0),
        ("simulate", "--workers", 0),
        ("simulate", "--plot", "runs.txt"),
        ("simulate", "--plot", "no/such/folder/runs.png"),
        ("plan", "--daily-users", 0),
        ("plan", "--daily-users", "nan"),
    ],
)
def test_a_bad_flag_is_named(files, command, flag, value):
    with pytest.raises(InvalidInputError, match=flag):
        run(command, *files([0.1, 0.2]), flag, value)


def test_a_bad_file_exits_2_with_one_message(files):
    done = Trackstop().run("plan", *files([0.1, 0.2, 0.3]), status=2)
    assert "means.json: means: must list 2 rows" in done.stderr
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
