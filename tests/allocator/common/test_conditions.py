import json
import pickle
import random
import re
import subprocess
import sys
import tomllib
from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal
from enum import StrEnum
from functools import reduce
from types import MappingProxyType
from uuid import UUID

import numpy as np
import pytest
from growthbook.core import evalCondition

from trackstop_allocator.common.conditions import load_condition, parse_condition
from trackstop_allocator.errors import InvalidInputError

ORDERS = ["$lt", "$lte", "$gt", "$gte"]
VERSIONS = ["$veq", "$vne", "$vlt", "$vlte", "$vgt", "$vgte"]
OTHERS = ["$eq", "$ne", "$in", "$nin", "$exists", "$regex", "$all", "$elemMatch", "$size", "$type", "$not"]
OPERATORS = {*ORDERS, *VERSIONS, *OTHERS, "$and", "$or", "$nor"}
TEXTS = ["", "a", "ab", "B", "é", "1.2.3", "v1.2.3+b", "1.10.0", "1.2.3-rc.2", "1.2.3-rc.10", "1.2.3.4"]
NUMBERS = [-1, 0, 1, 1.0, 2, 2.5]
SCALARS = [*TEXTS, *NUMBERS, True, False, None]


def matches(condition, fields):
    return parse_condition(condition).matches(fields)


def test_each_case_of_the_specification_passes_or_is_refused_by_its_operator(shared):
    seen = Counter()
    for name, condition, fields, expected, *_ in json.loads(
        (shared / "growthbook/conditions.json").read_text()
    ):
        lacking = set(re.findall(r'"(\$\w+)":', json.dumps(condition))) - OPERATORS - {"$groups"}
        seen[bool(lacking)] += 1
        if lacking:
            with pytest.raises(InvalidInputError, match="is not supported") as caught:
                parse_condition(condition)
            assert any(f"'{operator}'" in str(caught.value) for operator in lacking), name
        else:
            assert matches(condition, fields) is expected, name
    assert seen[False] > 200 and seen[True] > 10


def some_value(draw, depth=2):
    kind = draw.random() if depth else 1
    if kind < 0.3:
        return [some_value(draw, depth - 1) for _ in range(draw.randrange(4))]
    return {"a": some_value(draw, depth - 1)} if kind < 0.4 else draw.choice(SCALARS)


def some_operator(draw, depth):
    name = draw.choice([*ORDERS, *VERSIONS, *OTHERS, *OTHERS] if depth else ["$eq", "$ne", "$in"])
    if name in ORDERS:  # Between types the package departs from the specification's cases.
        kind, operands = draw.choice([("number", NUMBERS), ("string", TEXTS)])
        return {name: draw.choice(operands), "$type": kind}
    operand = {
        "$in": lambda: draw.sample(SCALARS, 5),
        "$nin": lambda: draw.sample(SCALARS, 5),
        "$exists": lambda: draw.random() < 0.5,
        "$regex": lambda: draw.choice(["^a", "b$", r"\d\.\d+", "(?i)b|é", "^.$", "("]),
        "$all": lambda: [some_test(draw, depth - 1) for _ in range(draw.randrange(3))],
        "$elemMatch": lambda: draw.choice([some_operator, some_condition])(draw, depth - 1),
        "$size": lambda: draw.choice([0, 1, 2, {"$gt": 1}]),
        "$type": lambda: draw.choice(["string", "number", "boolean", "null", "array", "object"]),
        "$not": lambda: some_test(draw, depth - 1),
    }.get(name, lambda: draw.choice(TEXTS[1:]) if name in VERSIONS else some_value(draw, 1))
    return {name: operand()}


def some_test(draw, depth):
    return some_value(draw, 1) if draw.random() < 0.2 else some_operator(draw, depth)


def some_condition(draw, depth):
    if depth and draw.random() < 0.3:
        parts = [some_condition(draw, depth - 1) for _ in range(draw.randrange(3))]
        return {draw.choice(["$and", "$or", "$nor"]): parts}
    names = draw.sample(["a", "b", "a.a", "a.0", "b.length"], draw.choice([1, 1, 2]))
    return {name: some_test(draw, depth) for name in names}


def test_random_conditions_agree_with_growthbooks_package():
    draw, results = random.Random(0), Counter()
    for _ in range(3_000):
        condition = some_condition(draw, 2)
        condition = {"$not": condition} if draw.random() < 0.2 else condition
        compiled = parse_condition(condition)
        for _ in range(10):
            fields = {name: some_value(draw) for name in "ab" if draw.random() < 0.9}
            expected = evalCondition(fields, condition)
            assert compiled.matches(fields) is expected, (condition, fields)
            results[expected] += 1
    assert min(results[True], results[False]) > 5_000


@pytest.mark.parametrize(
    ("test", "value", "ours"),
    [
        ({"$gt": 5}, "8", True),
        ({"$lt": "10"}, 8, True),
        ({"$lt": 5}, None, True),
        ({"b": 1, "c": 2}, {"c": 2, "b": 1}, True),
        ({}, 1, False),
        ({"$gt": "\uffff"}, "😀", True),
    ],
)
def test_where_it_departs_from_the_package(test, value, ours):

    assert matches({"a": test}, {"a": value}) is ours
    assert evalCondition({"a": value}, {"a": test}) is not ours


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("country", "is a table"),
        ({"$savedGroup": {"id": "x"}}, r"'\$savedGroup' is not supported"),
        ({"$xor": [{"a": 1}]}, r"'\$xor' is not supported"),
        ({"$gt": 1}, "needs a field"),
        ({"a": {"$or": []}}, "around fields"),
        ({"$or": {"a": 1}}, "list of conditions"),
        (tomllib.loads('cart.total = { "$gt" = 5 }'), '"a.b", in quotes'),
        (tomllib.loads('day = { "$gt" = 2026-12-01 }'), 'write "2026-12-01" in quotes'),
        ({"a": {"$vgte": 5.10}}, "text in quotes"),
        ({"a": {"$gt": True}}, "number or text"),
        ({"a": {"$exists": "false"}}, "true or false"),
        ({"a": {"$type": "int"}}, "one of array"),
        ({"a": {"$in": [[1]]}}, "single values"),
        ({"a": {"$regex": "^(?!bot)"}}, "no lookaround"),
        ({"a": {"$regex": r"(a)\1"}}, "back-references"),
        ({"a": {"$regex": ".{900}"}}, "2,000 RE2 instructions"),
        ({"a": float("nan")}, "finite"),
        ({"a": 10**5_000}, "finite"),
        ({"a": b"x"}, "cannot hold"),
        ({"a": "\ud800"}, "UTF-8"),
        ({1: 1}, "must be text"),
        ({"a": "x" * 70_000}, "65,536 characters"),
        ({"a": reduce(lambda inner, _: [inner] * 50, range(10), 1)}, "65,536 characters"),
        (reduce(lambda inner, _: {"$not": inner}, range(5_000), {}), "16 deep"),
        ({f"f{n}": 1 for n in range(101)}, "100 fields and operators"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_refused_with_its_cause(condition, message):
    with pytest.raises(InvalidInputError, match=message):
        parse_condition(condition)


def test_a_mistake_with_a_specified_result_is_named_as_a_flaw():
    assert parse_condition({"a": {"$in": ["DE"]}}).flaws == ()
    assert parse_condition({"a": {"$in": "DE"}}).flaws == ("$in takes a list, not 'DE', so it never matches",)
    assert "missing )" in parse_condition({"a": {"$regex": "("}}).flaws[0]


def test_equal_conditions_have_one_text():
    one = parse_condition({"b": {"$in": ["y", "x", "y"]}, "a": 1.0})
    assert one.text == parse_condition({"a": 1, "b": {"$in": ["x", "y"]}}).text
    assert one.text == '{"a":1,"b":{"$in":["x","y"]}}'
    assert one.text != parse_condition({"a": True, "b": {"$in": ["x", "y"]}}).text
    for copy in (load_condition(one.text), pickle.loads(pickle.dumps(one))):
        assert copy.matches({"a": 1, "b": "x"})


def test_its_paths_are_the_fields_that_it_reads():
    condition = {"$or": [{"cart.total": 1}, {"$not": {"$browser": "x"}}], "items": {"$elemMatch": {"sku": 1}}}
    assert parse_condition(condition).paths == (("$browser",), ("cart", "total"), ("items",))


@pytest.mark.parametrize(
    ("test", "text", "value"),
    [
        ({"$gte": 18}, "21", 21),
        ({"$gte": 18}, "nan", "nan"),
        (9007199254740993, "9007199254740993", 9007199254740993),
        ("01234", "01234", "01234"),
        ({"$in": [1, "2"]}, "1", 1),
        ({"$in": [1, "2"]}, "2", "2"),
        ({"$ne": True}, "True", True),
        ({"$ne": True}, "0", False),
        ({"$vgte": "5.2"}, "5.10", "5.10"),
        ({"$all": [1]}, "1,2", [1, 2]),
        ({"$elemMatch": {"$eq": "a"}}, '["a,b"]', ["a,b"]),
        ({"$size": 0}, "", []),
    ],
)
def test_text_is_read_as_the_type_that_it_is_compared_with(test, text, value):
    read = parse_condition({"a.b": test}).from_texts({"a.b": text, "unused": "1"})
    assert repr(read) == repr({"a": {"b": value}})


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        (Decimal("19.90"), 19.9),
        (Decimal(2**53 + 1), 2**53 + 1),
        (np.int64(3), 3),
        (np.True_, True),
        (StrEnum("Country", {"DE": "DE"}).DE, "DE"),
        (UUID(int=1), "00000000-0000-0000-0000-000000000001"),
        (datetime(2026, 12, 1, tzinfo=UTC), "2026-12-01T00:00:00Z"),
        ((Decimal(1), "a"), [1, "a"]),
    ],
)
def test_a_value_counts_as_json_would_carry_it(value, plain):
    assert matches({"a": plain}, {"a": value})
    assert matches({"a": plain}, MappingProxyType({"a": value}))


def test_no_value_makes_it_raise():
    loop = []
    loop += [loop] * 30
    deep = reduce(lambda inner, _: [inner], range(5_000), [])
    odd = [float("nan"), Decimal("sNaN"), Decimal("1e999999"), 10**5_000, b"\xff", "\ud800", "9" * 10**5]
    odd += [loop, deep, object(), np.arange(3), np.array([True, False]), {1: 2}, 1j]
    draw = random.Random(0)
    for _ in range(300):
        condition = parse_condition(some_condition(draw, 2))
        for value in odd:
            for fields in ({"a": value, "b": [value]}, value):
                assert type(condition.matches(fields)) is bool
        for text in ("\ud800", "[" * 10**4, '["\ud800', "9" * 10**4):
            assert type(condition.matches(condition.from_texts({"a": text, "a.a": text}))) is bool


def test_a_value_too_large_to_search_fails_the_whole_condition():
    no_bot = {"a": {"$not": {"$regex": "(a+)+bot"}}}
    assert matches(no_bot, {"a": "a" * 8_192})
    assert not matches(no_bot, {"a": "a" * 8_193})
    assert matches({"a": {"$nin": [1]}}, {"a": [0] * 1_000})
    assert not matches({"a": {"$nin": [1]}}, {"a": [0] * 1_001})
    assert not matches({"a": {"$nin": [1]}}, {"a": [[0] * 600] * 2})


def test_re2_is_loaded_only_for_a_pattern():
    program = f"""import sys; from {parse_condition.__module__} import parse_condition
for test in (1, {{"$regex": "a"}}): parse_condition({{"a": test}}); print("re2" in sys.modules)"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["False", "True"]
