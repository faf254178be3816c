import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from tests.support.commands import Trackstop
from tests.support.ports import closed_port
from trackstop.cli.main import app
from trackstop_allocator.errors import RefusedError, UnavailableError, UnknownExperimentError


@pytest.fixture
def spec(tmp_path):
    path = tmp_path / "copy.toml"
    path.write_text('name = "copy"\narms = ["control", "short", "long"]\n[metric]\nname = "purchase"\n')
    return str(path)


@pytest.fixture
def run(redis_url):
    def invoke(*arguments):
        env = {"TRACKSTOP_REDIS_URL": redis_url, "TRACKSTOP_ACTOR": None}
        result = CliRunner().invoke(app, arguments, env=env, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) if "--json" in arguments else result.stdout

    return invoke


def test_an_experiment_goes_through_its_life_and_leaves_a_trail(run, spec):
    run("apply", spec)
    assert run("pause", "copy", "--reason", "a deploy", "--by", "release-bot") == "copy is paused.\n"
    assert run("status", "copy", "--json")["state"] == "paused"
    assert run("resume", "copy") == "copy is running.\n"
    run("disable", "copy", "long")
    assert "undecided, switched off" in run("status", "copy")
    assert run("stop", "copy", "--serve", "short") == "copy is stopped at δ̂ = 1. Everyone gets short.\n"
    changes = run("audit", "copy", "--json")["changes"]
    assert [change["action"] for change in changes] == ["start", "pause", "resume", "disable", "stop"]
    assert (changes[1]["by"], changes[1]["reason"]) == ("release-bot", "a deploy")
    assert "@" in changes[0]["by"]
    assert "a deploy" in run("audit", "copy")


def test_apply_says_what_it_did(run, spec):
    assert run("apply", spec) == "copy is running (just started).\n"
    assert run("apply", spec) == "copy is running (nothing changed).\n"
    Path(spec).write_text("max_users = 900\n" + Path(spec).read_text())
    assert run("apply", spec) == "copy is running (changed max_users).\n"


def test_stop_serves_the_control_by_default_and_is_final(run, spec):
    run("apply", spec)
    run("stop", "copy")
    assert run("status", "copy", "--json")["serving"] == "control"
    with pytest.raises(RefusedError, match="is stopped"):
        run("resume", "copy")


def test_the_list_follows_apply_and_delete(run, spec):
    run("apply", spec)
    assert run("list").splitlines()[-1].split()[:3] == ["copy", "running", "0"]
    assert run("list", "--json") == {"experiments": [run("status", "copy", "--json")]}
    run("delete", "copy", "--yes")
    assert "no experiments" in run("list")
    with pytest.raises(UnknownExperimentError):
        run("status", "copy")


def test_a_reason_in_another_encoding_does_not_block_a_stop(run, spec):
    run("apply", spec)
    run("stop", "copy", "--reason", b"caf\xe9".decode(errors="surrogateescape"))
    assert run("audit", "copy", "--json")["changes"][-1]["reason"] == "caf?"


def test_a_script_cannot_delete_without_yes(run, spec, redis_url):
    run("apply", spec)
    done = Trackstop(redis_url=redis_url).run("delete", "copy", status=2)
    assert (done.stdout, done.stderr) == (
        "",
        "trackstop: deleting 'copy' cannot be undone: add --yes to do it\n",
    )
    assert run("status", "copy", "--json")["state"] == "running"


def test_every_command_says_where_redis_is_missing(run, spec):
    commands = [["apply", spec], ["list"], ["disable", "copy", "long"], ["delete", "copy", "--yes"]]
    commands += [[verb, "copy"] for verb in ("status", "pause", "resume", "stop", "audit")]
    with closed_port() as port:
        for command in commands:
            with pytest.raises(UnavailableError, match=f"Redis.*127.0.0.1:{port}"):
                run(*command, "--redis-url", f"redis://127.0.0.1:{port}")
