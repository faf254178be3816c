"""A query is read the same whether or not one like it came before."""

import itertools

import pytest

from trackstop_allocator.errors import InvalidInputError
from trackstop_allocator.http import app
from trackstop_allocator.http.app import Wanted, read_assign_query

PARTS = [
    *(
        "experiment=e",
        "experiment=a%20b",
        "segment=web",
        "expose=0",
        "expose=maybe",
        "token=t",
        "covariate.x=1",
        "attribute.x=1",
        "us%65r=3",
    ),
    *(
        "user=1",
        "user=2",
        "user=",
        "user",
        "user=a=b",
        "user=a%40b",
        "user=a+b",
        "user=%ff",
        "other_user=3",
        "",
    ),
]


def outcome(text):
    try:
        return read_assign_query(text)
    except InvalidInputError as error:
        return str(error)


def test_what_is_remembered_changes_no_reading(monkeypatch):
    queries = ["&".join(parts) for size in (1, 2, 3) for parts in itertools.product(PARTS, repeat=size)]
    monkeypatch.setattr(app, "_remembered", {})
    with monkeypatch.context() as patch:
        patch.setattr(app, "_LONGEST_REMEMBERED", -1)
        afresh = list(map(outcome, queries))
    assert list(map(outcome, queries * 2)) == afresh * 2
    assert app._remembered


def test_the_parameters_are_read_in_any_order():
    for parts in itertools.permutations(["experiment=e", "user=a%40b", "segment=web", "expose=False"]):
        assert read_assign_query("&".join(parts)) == ("a@b", Wanted("e", "web", None, False, None))


@pytest.mark.parametrize("part", ["segment=", "token=", "covariate.x="])
def test_queries_that_all_differ_take_bounded_memory(monkeypatch, part):
    monkeypatch.setattr(app, "_remembered", {})
    for number in range(5_000):
        read_assign_query(f"experiment=e&user=u&{part}{number}")
    assert len(app._remembered) <= (2_048 if part == "segment=" else 0)
