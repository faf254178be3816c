"""GrowthBook's conditions, compiled once into a predicate, for `where` and `audience`.

The cases of its specification 0.7.1 come first, and its current SDKs settle the rest. So `$lt`, `$lte`, `$gt`
and `$gte` compare a number with a number written as text, and take a missing field for 0, as those cases
require and the current SDKs do not. Unlike in the SDKs, the order of a table's keys means nothing, and text
is ordered by code point. A bare `{}` equals only an empty table, as in JavaScript's SDK and not in Python's.
"""

import json
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, time
from decimal import Decimal
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, TypeVar
from uuid import UUID

import msgspec

from trackstop_allocator.common.fields import quote
from trackstop_allocator.errors import InvalidInputError

MAX_LENGTH = 65_536
"""Characters in a condition's JSON."""
MAX_DEPTH = 16
"""Tables and lists inside one another."""
MAX_TESTS = 100
"""Fields and operators in a condition. A list after `$in` is one, however long."""
MAX_PATTERN_SIZE = 2_000
"""RE2 instructions in all of a condition's patterns. A plain character takes one."""
MAX_SEARCHED_ITEMS = 1_000
MAX_SEARCHED_TEXT = 8_192
"""If a condition must search a value that holds more items or characters, it is false, also under `$not`."""

_Test = Callable[[Any], bool]
_T = TypeVar("_T")

_ORDERS = {"$lt": operator.lt, "$lte": operator.le, "$gt": operator.gt, "$gte": operator.ge}
_VERSIONS = {"$veq": operator.eq, "$vne": operator.ne} | {f"$v{k[1:]}": v for k, v in _ORDERS.items()}
_ON_SETS = ("$in", "$nin", "$all")
_ON_VALUES = (
    "$eq",
    "$ne",
    *_ORDERS,
    *_ON_SETS,
    "$exists",
    "$regex",
    *_VERSIONS,
    "$elemMatch",
    "$size",
    "$type",
)
_ON_CONDITIONS = ("$and", "$or", "$nor")
_OPERATORS = (*_ON_VALUES, *_ON_CONDITIONS, "$not")
# In a field's place, any other name with a $ is a field, such as PostHog's $browser.
_NOT_FIELDS = (*_ON_VALUES, "$savedGroup", "$savedGroups", "$inGroup", "$notInGroup", "$where", "$expr")
_TYPES: dict[type, str] = {
    str: "string",
    int: "number",
    float: "number",
    bool: "boolean",
    list: "array",
    dict: "object",
}
_TYPES[type(None)] = "null"
_BOOLEANS = {"true": True, "false": False, "1": True, "0": False}
_NUMBER = re.compile(r"[+-]?(\d{1,40}(\.\d{0,40})?|\.\d{1,40})([eE][+-]?\d{1,3})?", re.ASCII)
_INDEX = re.compile(r"0|[1-9]\d{0,8}", re.ASCII)
_SYNTAX_ERRORS = ("missing ", "unexpected ", "no argument ", "bad repetition operator", "trailing ")


class _TooMuchToSearch(Exception):
    pass


@dataclass
class _Use:
    """What a condition compares one field with."""

    types: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)

    def note(self, operand: Any) -> None:
        self.types.add(_TYPES[type(operand)])
        if isinstance(operand, str):
            self.texts.add(operand)
        for item in operand if isinstance(operand, list) else ():
            self.note(item)

    def read(self, text: str) -> Any:
        if text.startswith(("[", "{")) and self.types & {"array", "object"}:
            with suppress(ValueError, msgspec.DecodeError, RecursionError):
                return msgspec.json.decode(text)
        if "array" in self.types:
            return [self._scalar(item) for item in text.split(",", MAX_SEARCHED_ITEMS) if item]
        return self._scalar(text)

    def _scalar(self, text: str) -> Any:
        if text in self.texts:
            return text
        if "number" in self.types and (number := _number_in(text)) is not None:
            return number
        return _BOOLEANS.get(text.lower(), text) if "boolean" in self.types else text


class Condition:
    """Made by `parse_condition` or `load_condition`. Threads may share one."""

    def __init__(self, text: str) -> None:
        compiler = _Compiler()
        self._uses: dict[str, _Use] = defaultdict(_Use)
        self._test = compiler.condition(json.loads(text), self._uses)
        self.text = text
        """Its JSON, the same whatever the order of keys and of `$in` lists, and for 1 and 1.0."""
        self.paths = tuple(tuple(name.split(".")) for name in sorted(self._uses))
        """The fields that it reads, each as the steps between its dots. It may read all that they hold."""
        self.flaws = tuple(compiler.flaws)
        """A sentence for each mistake that GrowthBook gives a fixed result, such as `$in` with no list."""

    def matches(self, fields: Mapping[str, Any] | None) -> bool:
        try:
            return self._test(fields)
        except _TooMuchToSearch:
            return False

    def from_texts(self, texts: Mapping[str, str]) -> dict[str, Any]:
        """The fields that it reads, from texts by dotted name, each as the type that it is compared with.

        A list is JSON, or items between commas. Text that is not of the type stays text.
        """
        fields: dict[str, Any] = {}
        for name, use in self._uses.items():
            if name in texts:
                *parents, last = name.split(".")
                table = fields
                for step in parents:
                    if not isinstance(table.get(step), dict):
                        table[step] = {}
                    table = table[step]
                table[last] = use.read(texts[name])
        return fields

    def __reduce__(self) -> tuple[Any, ...]:
        return load_condition, (self.text,)


def parse_condition(document: object) -> Condition:
    """From a table of a file or request. Raises InvalidInputError, to which the caller adds the key."""
    if not isinstance(document, Mapping):
        raise InvalidInputError(f'a condition is a table such as {{country = "DE"}}, not {quote(document)}')
    text = _json(_Compiler().canonical(document, MAX_DEPTH))
    if len(text) > MAX_LENGTH:
        raise _too_long()
    return load_condition(text)


@lru_cache(maxsize=1_024)
def load_condition(text: str) -> Condition:
    """From a condition's `text`. Raises InvalidInputError for an operator of a later release."""
    return Condition(text)


class _Compiler:
    def __init__(self) -> None:
        self.flaws: list[str] = []
        self._length = self._tests = self._pattern_size = 0

    def canonical(self, value: Any, depth: int) -> Any:
        self._length += 1 + (len(value) if isinstance(value, str) else 0)
        if self._length > MAX_LENGTH:  # Counted on the way, since YAML's aliases multiply.
            raise _too_long()
        if isinstance(value, date | time):
            raise InvalidInputError(f'a condition holds no dates: write "{value.isoformat()}" in quotes')
        value = _plain(value)
        if isinstance(value, dict | list) and not depth:
            raise InvalidInputError(f"a condition may be nested at most {MAX_DEPTH} deep")
        if isinstance(value, list):
            return [self.canonical(item, depth - 1) for item in value]
        if isinstance(value, dict):
            table = {}
            for key, given in value.items():
                if not isinstance(key, str):
                    raise InvalidInputError(f"a field's name must be text, not {quote(key)}")
                item = self.canonical(given, depth - 1)
                if key in _ON_SETS and isinstance(item, list):
                    item = [each for _, each in sorted({_json(each): each for each in item}.items())]
                table[self.canonical(key, depth)] = item
            return table
        if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
            raise InvalidInputError(f"{quote(value)} is not valid UTF-8")
        if type(value) not in _TYPES:
            raise InvalidInputError(f"a condition cannot hold {quote(value)}")
        if type(value) in (int, float) and not abs(value) < 2**64:
            raise InvalidInputError("a number in a condition must be finite, and within ±2^64")
        return int(value) if isinstance(value, float) and value.is_integer() else value

    def condition(self, table: Any, uses: dict[str, _Use]) -> _Test:
        if not isinstance(table, dict):
            raise InvalidInputError(f"a condition is a table, not {quote(table)}")
        self._count(len(table) or 1)
        return _every([self._entry(key, operand, uses) for key, operand in table.items()])

    def _entry(self, key: str, operand: Any, uses: dict[str, _Use]) -> _Test:
        if key == "$not":
            return _not(self.condition(operand, uses))
        if key in _ON_CONDITIONS:
            if not isinstance(operand, list):
                raise InvalidInputError(f"{key} takes a list of conditions, not {quote(operand)}")
            parts = [self.condition(part, uses) for part in operand]
            test = _some(parts) if parts and key != "$and" else _every(parts)
            return _not(test) if key == "$nor" else test
        joins = isinstance(operand, list) and any(isinstance(part, dict) for part in operand)
        if key in _NOT_FIELDS or (key.startswith("$") and joins):
            raise _misplaced(key, "needs a field around it")
        if key.count(".") >= MAX_DEPTH:
            raise InvalidInputError(f"a field may be nested at most {MAX_DEPTH} deep")
        return _at(key, self._value(operand, uses[key]))

    def _value(self, operand: Any, use: _Use) -> _Test:
        if _has_only_operators(operand):
            self._count(len(operand))
            return _every([self._operator(name, given, use) for name, given in operand.items()])
        _refuse_operators_in(operand)
        use.note(operand)
        return _equals(operand)

    def _operator(self, name: str, operand: Any, use: _Use) -> _Test:
        if name == "$not":
            return _not(self._value(operand, use))
        if name not in _ON_VALUES:
            raise _misplaced(name, "goes around fields, not inside one")
        if name in ("$eq", "$ne"):
            if isinstance(operand, list | dict):
                return self._flaw(f"{name} cannot compare a list or a table", name == "$ne")
            use.note(operand)
            return _equals(operand) if name == "$eq" else _not(_equals(operand))
        if name in _ORDERS:
            if type(operand) not in (str, int, float):
                raise InvalidInputError(f"{name} takes a number or text, not {quote(operand)}")
            use.note(operand)
            return _ordered(_ORDERS[name], operand)
        if name in _ON_SETS:
            return self._on_set(name, operand, use)
        if name == "$exists":
            if operand not in (True, False):
                raise InvalidInputError(f"$exists takes true or false, not {quote(operand)}")
            return lambda value: (value is not None) == operand
        if name == "$size":
            use.types.add("array")
            size = self._value(operand, _Use())
            return lambda value: type(value) is list and size(len(value))
        if name == "$elemMatch":
            use.types.add("array")
            on_values = _has_only_operators(operand) and not operand.keys() & _ON_CONDITIONS
            test = self._value(operand, use) if on_values else self.condition(operand, defaultdict(_Use))
            return lambda value: type(value) is list and any(v is not None and test(v) for v in _items(value))
        if not isinstance(operand, str):
            raise InvalidInputError(f"{name} takes text in quotes, not {quote(operand)}")
        if name == "$type":
            if operand not in _TYPES.values():
                raise InvalidInputError(f"$type takes one of {', '.join(sorted({*_TYPES.values()}))}")
            use.types.add(operand)
            return lambda value: _TYPES.get(type(value)) == operand
        if name == "$regex":
            return self._pattern(operand)
        compare, version, otherwise = _VERSIONS[name], _version(operand), name == "$vne"
        return lambda value: (
            compare(_known_version(value) if len(value) < 64 else _version(value), version)
            if type(value) is str
            else otherwise
        )

    def _on_set(self, name: str, operand: Any, use: _Use) -> _Test:
        if not isinstance(operand, list):
            return self._flaw(f"{name} takes a list, not {quote(operand)}", False)
        if name == "$all":
            use.types.add("array")
            self._count(len(operand))
            tests = [self._value(item, use) for item in operand]

            def has_all(value: Any) -> bool:
                if type(value) is not list:
                    return False
                items = _items(value)
                return all(any(map(test, items)) for test in tests)

            return has_all
        for item in operand:
            if isinstance(item, list | dict):
                raise InvalidInputError(f"the list of {name} holds single values, not {quote(item)}")
            use.note(item)
        return _among(operand) if name == "$in" else _not(_among(operand))

    def _pattern(self, pattern: str) -> _Test:
        import re2

        options = re2.Options()
        options.log_errors, options.never_capture, options.max_mem = False, True, 1 << 20
        try:
            compiled = re2.compile(pattern.encode(), options)
        except re2.error as error:
            cause = error.args[0].decode(errors="replace")[:80]
            problem = f"$regex {quote(pattern)} is not a pattern of RE2 ({cause})"
            if cause.startswith(_SYNTAX_ERRORS):
                return self._flaw(problem, False)
            raise InvalidInputError(f"{problem}, which has no lookaround or back-references") from None
        self._pattern_size += compiled.programsize
        if self._pattern_size > MAX_PATTERN_SIZE:
            raise InvalidInputError(f"$regex: the patterns take over {MAX_PATTERN_SIZE:,} RE2 instructions")
        return lambda value: (
            type(value) is str and compiled.search(_searched(value).encode(errors="replace")) is not None
        )

    def _flaw(self, problem: str, result: bool) -> _Test:
        self.flaws.append(f"{problem}, so it {'always' if result else 'never'} matches")
        return lambda _: result

    def _count(self, tests: int) -> None:
        self._tests += tests
        if self._tests > MAX_TESTS:
            raise InvalidInputError(f"a condition may have at most {MAX_TESTS} fields and operators")


def _json(value: Any) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)


def _too_long() -> InvalidInputError:
    return InvalidInputError(f"a condition may have at most {MAX_LENGTH:,} characters as JSON")


def _misplaced(name: str, problem: str) -> InvalidInputError:
    if name in _OPERATORS:
        return InvalidInputError(f"{name} {problem}")
    return InvalidInputError(f"the operator {quote(name)} is not supported; there are {' '.join(_OPERATORS)}")


def _has_only_operators(operand: Any) -> bool:
    return isinstance(operand, dict) and bool(operand) and all(key.startswith("$") for key in operand)


def _refuse_operators_in(operand: Any) -> None:
    """TOML reads an unquoted `a.b` as a table inside a table, which would be compared whole."""
    if isinstance(operand, dict):
        for key in operand:
            if key.startswith("$"):
                raise _misplaced(key, 'is inside a plain value; write a nested field as "a.b", in quotes')
        operand = list(operand.values())
    for item in operand if isinstance(operand, list) else ():
        _refuse_operators_in(item)


def _every(tests: Sequence[_Test]) -> _Test:
    def every(value: Any) -> bool:
        for test in tests:  # noqa: SIM110 (a generator takes twice as long)
            if not test(value):
                return False
        return True

    return tests[0] if len(tests) == 1 else every


def _some(tests: Sequence[_Test]) -> _Test:
    return lambda value: any(test(value) for test in tests)


def _not(test: _Test) -> _Test:
    return lambda value: not test(value)


def value_at(name: str) -> Callable[[Any], Any]:
    """Reads one field by its dotted name, as a condition does. A missing one is None."""
    return _at(name, lambda value: value)


def _at(name: str, test: Callable[[Any], _T]) -> Callable[[Any], _T]:
    steps = [(step, int(step) if _INDEX.fullmatch(step) else None) for step in name.split(".")]

    def nested(value: Any) -> _T:
        for step, index in steps:
            if isinstance(value, dict | Mapping):
                value = value.get(step)
            elif not isinstance(value, list | tuple):
                return test(None)
            elif step == "length":
                value = len(value)
            else:
                value = value[index] if index is not None and index < len(value) else None
        return test(_plain(value))

    def flat(fields: Any) -> _T:
        if type(fields) is not dict:
            return nested(fields)
        value = fields.get(name)
        return test(value if type(value) in _TYPES else _plain(value))

    return flat if len(steps) == 1 else nested


def _plain(value: Any) -> Any:
    """As JSON would carry it. Anything else, such as bytes, exists and equals nothing."""
    if type(value) in _TYPES:
        return value
    with suppress(ValueError, TypeError, ArithmeticError):
        if isinstance(value, str):
            return str.__str__(value)
        if isinstance(value, Decimal) and value.adjusted() < 20 and value == value.to_integral_value():
            return int(value)  # A float would round an id.
        if isinstance(value, Real | Decimal):
            return int(value) if isinstance(value, Integral) else float(value)
        if isinstance(value, UUID | date | time):
            return msgspec.to_builtins(value)
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, list | tuple | set | frozenset):
            return list(value)
        if getattr(value, "dtype", None) == "bool":  # NumPy's is no Real.
            return bool(value)
    return value


def _searched(text: str) -> str:
    if len(text) > MAX_SEARCHED_TEXT:
        raise _TooMuchToSearch
    return text


def _items(values: list[Any]) -> list[Any]:
    """The limits cover all that the list holds, at any depth, so searches inside it cannot multiply."""
    found: list[Any] = [values]
    characters = 0
    for value in found:
        if type(value) is str:
            characters += len(value)
        elif type(value) in (list, dict):
            if len(found) + len(value) > MAX_SEARCHED_ITEMS + 1:
                raise _TooMuchToSearch
            found += map(_plain, value.values() if type(value) is dict else value)
    if characters > MAX_SEARCHED_TEXT:
        raise _TooMuchToSearch
    return found[1 : len(values) + 1]


def _equals(operand: Any) -> _Test:
    if operand is None or isinstance(operand, bool):
        return lambda value: value is operand
    if isinstance(operand, str):
        return lambda value: type(value) is str and value == operand
    if isinstance(operand, list):
        items = [_equals(item) for item in operand]
        return lambda value: (
            type(value) is list
            and len(value) == len(items)
            and all(test(item) for test, item in zip(items, _items(value), strict=True))
        )
    if isinstance(operand, dict):
        tests = {key: _equals(item) for key, item in operand.items()}
        return lambda value: (
            type(value) is dict
            and value.keys() == tests.keys()
            and all(test(_plain(value[key])) for key, test in tests.items())
        )
    return lambda value: type(value) in (int, float) and value == operand


def _among(operands: list[Any]) -> _Test:
    by_type = {  # Apart, since True == 1 in Python.
        kind: frozenset(each for each in operands if _TYPES[type(each)] == name)
        for kind, name in _TYPES.items()
        if kind not in (list, dict)
    }

    def among(value: Any) -> bool:
        if (choices := by_type.get(type(value))) is not None:
            return value in choices
        return type(value) is list and any(item in by_type.get(type(item), ()) for item in _items(value))

    return among


def _ordered(compare: Callable[[Any, Any], bool], operand: str | float) -> _Test:
    number = _number_in(operand) if isinstance(operand, str) else operand

    def ordered(value: Any) -> bool:
        if type(value) is str:
            if type(operand) is str:
                return compare(value, operand)
            value = _number_in(value)
        elif value is None and type(operand) is not str:
            value = 0
        return type(value) in (int, float) and number is not None and compare(value, number)

    return ordered


def _number_in(text: str) -> float | None:
    if not _NUMBER.fullmatch(text):
        return None
    return int(text) if text.lstrip("+-").isdecimal() else float(text)


def _version(text: str) -> str:
    """Text that sorts as GrowthBook sorts versions: a release after its pre-releases, and no build."""
    parts = text[:256].removeprefix("v").partition("+")[0].replace("-", ".").split(".")
    padded = [part.rjust(5) if part.isascii() and part.isdecimal() else part for part in parts]
    return "-".join([*padded, "~"] if len(parts) == 3 else padded)


_known_version = lru_cache(maxsize=1_024)(_version)
