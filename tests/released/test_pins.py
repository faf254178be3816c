"""The comparison notices what it must, and the corrections are in order."""

import json

import pytest

from tests.released import pins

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


def test_the_printed_correction_makes_the_pin_hold(tmp_path, monkeypatch):
    monkeypatch.setattr(pins, "FOLDER", tmp_path)
    monkeypatch.setattr(pins, "CORRECTIONS", tmp_path / "corrections.jsonl")
    (tmp_path / "routes.json").write_text(json.dumps({"GET /healthz": [200, 503]}))
    pins.CORRECTIONS.touch()
    with pytest.raises(AssertionError) as failure:
        pins.assert_holds("routes", {"GET /healthz": [200, 500]})
    pins.CORRECTIONS.write_text(str(failure.value).splitlines()[-1])
    assert pins.expected("routes") == {"GET /healthz": [200, 500]}


def test_each_correction_names_a_pin_and_gives_a_reason():
    for correction in pins.corrections():
        assert correction.keys() == {"pin", "value", "reason"}
        assert correction["reason"].strip(), f"{correction['pin']} is corrected without a reason"
        pins.expected(correction["pin"])
