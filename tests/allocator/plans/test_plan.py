import pytest
from msgspec import json

from tests.allocator.example_plans import make_plan
from trackstop_allocator.errors import InvalidInputError, NewerFormatError
from trackstop_allocator.plans.plan import read_plan


def test_a_plan_survives_its_json_and_fields_from_a_later_release():
    plan = make_plan(segments=("a", "b"), default_segment="b", disabled=("long",))
    assert read_plan(json.encode(plan)[:-1] + b',"novelty":[1]}') == plan


@pytest.mark.parametrize(
    "document", [b"", b"null", b"{}", b"\xff", json.encode(make_plan())[:-9], b'{"x":' + b"[" * 100_000]
)
def test_text_that_is_no_plan_is_refused(document):
    with pytest.raises(InvalidInputError, match="cannot be read"):
        read_plan(document)


@pytest.mark.parametrize(
    "fields",
    [
        {"arms": ()},
        {"arms": tuple(map(str, range(257))), "probabilities": None},
        {"shards": 0},
        {"epoch": -1},
        {"uid": 2**32},
        {"serve": "other"},
        {"disabled": ("other",)},
        {"segments": ("a",), "default_segment": "b"},
        {"probabilities": ()},
        {"probabilities": ((1.0,), (0.0,))},
        {"probabilities": ((0.0,), (0.0,), (0.0,))},
        {"probabilities": ((1.5,), (-0.5,), (0.0,))},
        {"probabilities": ((float("nan"),), (0.5,), (0.5,))},
        {"segments": ("a", "b"), "probabilities": ((1.0,), (0.0,), (0.0,))},
        {"segments": ("a", "b"), "segment_probabilities": (1.0,)},
        {"segments": ("a", "b"), "segment_probabilities": (0.2, 0.2)},
    ],
)
def test_a_plan_that_would_misroute_is_refused(fields):
    with pytest.raises(InvalidInputError):
        read_plan(json.encode(make_plan(**fields)))


def test_a_later_format_is_refused_as_such():
    with pytest.raises(NewerFormatError, match="format 2"):
        read_plan(b'{"format": 2, "arms": {}}')
