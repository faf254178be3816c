"""The comparison notices what it must, and the corrections are in order."""

import json
import subprocess
import sys

import pytest

from tests.released import pins
from tests.support.released import V0_2
from tests.support.tools import REPOSITORY

PINNED = {"lift": 0.25, "users": 10, "delta_hat": 1e-40, "decided": True, "interval": [0.0, 0.5]}


@pytest.mark.parametrize("change", [{"added": 1}, {"lift": 0.25 + 1e-11}, {"interval": [1e-17, 0.5]}])
def test_additions_and_rounding_pass(change):
    assert list(pins.differences("arm", PINNED, PINNED | change)) == []


@pytest.mark.parametrize(
    "change",
    [
        {"lift": 0.25 + 1e-9},
        {"lift": None},
        {"users": 10.0},
        {"delta_hat": 2e-40},
        {"decided": 1},
        {"interval": [0.0]},
    ],
)
def test_another_value_or_type_is_named(change):
    [(key, value)] = change.items()
    assert list(pins.differences("arm", PINNED, PINNED | change)) == [(f"arm/{key}", PINNED[key], value)]


def test_a_key_that_goes_is_named_though_it_was_null():
    assert list(pins.differences("arm", {"best": None}, {})) == [("arm/best", None, pins.GONE)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """It has a pin `routes` of each release, and no corrections."""
    monkeypatch.setattr(pins, "FOLDER", tmp_path / "pinned")
    (pins.FOLDER / "0.2").mkdir(parents=True)
    for name in ("routes.json", "0.2/routes.json"):
        (pins.FOLDER / name).write_text(json.dumps({"GET /healthz": [200, 503]}))
    return tmp_path


def test_the_latest_correction_stands_whatever_its_files_name(folder, release):
    for file, status in [
        ("corrections.jsonl", 500),
        ("corrections-z.jsonl", 501),
        ("corrections-a.jsonl", 502),
    ]:
        found = {"routes": {"GET /healthz": [200, status]}}
        with pytest.raises(pins.ChangedError) as failure:
            pins.assert_hold(release, found)
        (folder / file).write_text("\n".join(pins.correction_lines(failure.value.changes, "It was wrong.")))
        pins.assert_hold(release, found)
    of_the_other = "routes" if release == V0_2 else "0.2/routes"
    assert pins.expected(of_the_other) == {"GET /healthz": [200, 503]}


@pytest.mark.parametrize(
    "pin", ["0.3/routes", "routes/GET", "routes/GET ~1healthz/0/0", "routes/GET ~1healthz/x"]
)
def test_a_correction_of_no_pin_is_found(folder, pin):
    line = {"pin": pin, "value": 1, "reason": "It was wrong."}
    (folder / "corrections.jsonl").write_text(json.dumps(line))
    assert pins.corrected()[1] == [line]


_CORRECT = """
import pathlib, sys
from tests.released import correct, pins
pins.FOLDER = pathlib.Path(sys.argv[1]) / "pinned"
sys.exit(correct.main(sys.argv[1:]))
"""
_CHANGED_TEST = """
from tests.released.pins import assert_hold
from tests.support.released import V0_2
def test_routes():
    assert_hold(V0_2, {"routes": {"GET /healthz": [204, 500]}})
"""


def test_the_command_corrects_only_what_matches_and_only_with_a_reason(folder):
    (folder / "test_changed.py").write_text(_CHANGED_TEST)

    def correct(*arguments):
        command = [sys.executable, "-c", _CORRECT, folder, "--into", "health", *arguments]
        return subprocess.run(command, cwd=REPOSITORY, capture_output=True).returncode

    assert correct("--match", "*") == 2
    assert correct("--match", "*/1", "--reason", "It was wrong.") == 1
    assert pins.expected("0.2/routes") == {"GET /healthz": [200, 500]}
    assert correct("--match", "0.2/*", "--reason", "So was this.") == 0
    assert [(line["value"], line["reason"]) for line in pins.corrections()] == [
        (500, "It was wrong."),
        (204, "So was this."),
    ]


def test_each_correction_names_a_pin_and_gives_a_reason():
    assert pins.corrected()[1] == []
    for correction in pins.corrections():
        assert correction.keys() - {"step"} == {"pin", "value", "reason"}
        assert correction["reason"].strip(), f"{correction['pin']} is corrected without a reason"
