import json
import re
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
import redis
from typer.testing import CliRunner

from trackstop.cli.main import app
from trackstop.config.experiment_file import experiment_of
from trackstop.service.experiments import Experiments
from trackstop_allocator.errors import InvalidInputError, RefusedError

SPEC = {"name": "copy", "arms": ["a", "b"], "metric": {"name": "buy"}}


@pytest.fixture
def run(redis_url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = {"TRACKSTOP_REDIS_URL": redis_url}
    return lambda *words: CliRunner().invoke(app, words, env=env, catch_exceptions=False).stdout


@pytest.fixture
def apply(run):
    def apply(*flags, **keys):
        Path("x.json").write_text(json.dumps(SPEC | keys))
        return run("apply", "x.json", *flags)

    return apply


def layer(start, end, name="checkout"):
    return {"name": name, "range": [start, end]}


def test_init_writes_a_file_that_apply_takes_as_it_is_and_never_overwrites(run):
    run("init")
    text = Path("experiment.toml").read_text()
    assert {"margin", "power", "find", "cycle", "guardrails"} <= set(tomllib.loads(text))
    assert run("apply", "experiment.toml") == "checkout-copy is running (just started).\n"
    uncommented = experiment_of(tomllib.loads(re.sub(r"(?m)^# (?=\w+ = |\[)", "", text)))
    assert (uncommented.traffic, uncommented.metrics[0].cap) == (0.1, 500)
    Path("experiment.toml").write_text("mine")
    with pytest.raises(InvalidInputError, match="never overwrites"):
        run("init")
    assert Path("experiment.toml").read_text() == "mine"


def test_a_dry_run_says_what_would_change_and_changes_nothing(apply, redis_url):
    with redis.Redis.from_url(redis_url) as client:

        def everything():
            return {key: client.dump(key) for key in client.scan_iter()}

        assert apply("--dry-run").startswith("copy would be created and started.\n")
        assert everything() == {}
        apply()
        before = everything()
        assert apply("--dry-run").startswith("copy would not change.\n")
        lines = apply("--dry-run", traffic="10%", lateness="90s", metrics={"orders": {}}).splitlines()
        assert lines[1:4] == [
            "  lateness from 10m to 90s",
            "  traffic from 100% to 10%",
            "  metrics.orders added",
        ]
        assert lines[-1] == "To count orders, run: trackstop rebuild copy"
        with pytest.raises(RefusedError, match=r"not allowed.*arms"):
            apply("--dry-run", arms=["b", "a"])
        assert everything() == before


def test_a_range_is_held_until_its_experiment_is_stopped(apply, run):
    apply(layer=layer(0, 0.5))
    apply(name="next", layer=layer(0.5, 0.8))
    apply(name="elsewhere", layer=layer(0, 1, "search"))
    run("pause", "copy")
    with pytest.raises(RefusedError, match=r"'copy', which is paused on \[0, 0.5\]"):
        apply(name="next", layer=layer(0.4, 0.8))
    run("stop", "copy")
    assert "layer from checkout [0.5, 0.8] to checkout [0.4, 0.8]" in apply(
        name="next", layer=layer(0.4, 0.8)
    )


def write(**by_name):
    Path("all").mkdir(exist_ok=True)
    for name, keys in by_name.items():
        Path(f"all/{name}.json").write_text(json.dumps(SPEC | {"name": name} | keys))


def test_a_folder_is_applied_in_the_order_that_frees_its_ranges(run):
    write(z={"layer": layer(0, 1)})
    run("apply", "all")
    write(a={"layer": layer(0.5, 1), "guardrails": {"g": {"tolerance": 1}}}, z={"layer": layer(0, 0.5)})
    assert run("apply", "all", "--dry-run").startswith("z would change:\n")
    done = json.loads(run("apply", "all", "--json", "--reason", "pull request 12"))["experiments"]
    assert [(one["file"], one["action"], one["state"], len(one["notes"])) for one in done] == [
        ("all/z.json", "edit", "running", 0),
        ("all/a.json", "create", "running", 1),
    ]
    for name in "az":
        assert json.loads(run("audit", name, "--json"))["changes"][-1]["reason"].endswith("pull request 12")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"z": {"delta": 2}}, "all/z.json: delta"),
        ({"z": {"arms": ["b", "a"], "layer": layer(0.3, 0.6)}, "y": {}}, "all/z.json: 'z' cannot take"),
        ({"b": {"layer": layer(0.9, 1)}}, "all/b.json: layer: .* overlaps 'copy'"),
        (
            {"b": {"layer": layer(0.7, 0.8)}, "c": {"layer": layer(0.7, 0.8)}},
            "all/c.json: layer: .* in all/b",
        ),
        ({"y": {"layer": layer(0, 0.3)}, "z": {"layer": layer(0.3, 0.6)}}, "move one of them first"),
    ],
)
def test_nothing_of_a_folder_is_applied_unless_all_of_it_can_be(run, apply, files, message):
    apply(layer=layer(0.9, 1))
    write(y={"layer": layer(0.3, 0.6)}, z={"layer": layer(0, 0.3)})
    run("apply", "all")
    write(a={}, **files)
    with pytest.raises((InvalidInputError, RefusedError), match=rf"(?s)^1 mistake, so nothing.*{message}"):
        run("apply", "all")
    reports = json.loads(run("list", "--json"))["experiments"]
    assert [(one["experiment"], one["epoch"]) for one in reports] == [("copy", 0), ("y", 0), ("z", 0)]


def test_a_folder_leaves_a_stopped_experiment_alone_and_takes_its_range(run):
    write(old={"layer": layer(0, 1)})
    run("apply", "all")
    run("stop", "old")
    write(old={"layer": layer(0, 1), "traffic": "5%"}, new={"layer": layer(0, 1)})
    assert run("apply", "all").splitlines() == [
        "new is running (just started).",
        "old is stopped (left alone; its file differs).",
    ]
    with pytest.raises(RefusedError, match="is stopped"):
        run("apply", "all/old.json")


def test_of_two_applies_that_race_for_a_range_one_is_refused(redis_url):
    both_have_looked = threading.Barrier(2)

    def apply(name):
        with closing(Experiments(redis_url)) as experiments:
            commit = experiments.catalog.commit

            def commit_after_the_other_has_looked(*arguments, **options):
                experiments.catalog.commit = commit
                both_have_looked.wait(60)
                return commit(*arguments, **options)

            experiments.catalog.commit = commit_after_the_other_has_looked
            try:
                experiments.apply(experiment_of(SPEC | {"name": name, "layer": layer(0, 1)}), by="test")
            except RefusedError as error:
                return str(error)

    with ThreadPoolExecutor(2) as pool:
        (refusal,) = filter(None, pool.map(apply, ("one", "two")))
    with closing(Experiments(redis_url)) as experiments:
        (winner,) = experiments.names()
    assert repr(winner) in refusal
