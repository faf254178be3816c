"""Validates the keys of an experiment file that say who is enrolled and what they are served."""

import json
from collections.abc import Mapping, Sequence

from trackstop.config.document_checks import refuse, table_of
from trackstop.config.values import (
    read_margin,
    read_name,
)
from trackstop.model import limits
from trackstop.model.experiment import Layer
from trackstop_allocator.common.users import user_text
from trackstop_allocator.errors import InvalidInputError

_DEEPEST_VALUE = 32
_JSON_TYPES = {
    bool: "a boolean",
    int: "a number",
    float: "a number",
    str: "text",
    list: "a list",
    dict: "a table",
}


def read_fraction(key: str, value: object) -> float:
    """A part of the traffic, written as "10%" or 0.1."""
    fraction = read_margin(key, value).size
    if fraction > 1:
        refuse(key, f'must be at most "100%", or a fraction of at most 1, not {value!r}')
    return fraction


def read_layer(key: str, value: object) -> Layer:
    given = table_of(key, value, ("name", "range"), required=("name", "range"))
    ends = given["range"]
    if not isinstance(ends, list) or len(ends) != 2:
        refuse(f"{key}.range", "must list a start and an end, such as [0.0, 0.5]")
    start, end = (read_fraction(f"{key}.range", number) for number in ends)
    if start >= end:
        refuse(f"{key}.range", "must start below its end")
    return Layer(name=read_name(f"{key}.name", given["name"]), start=start, end=end)


def read_overrides(key: str, value: object, arms: Sequence[str]) -> tuple[tuple[str, str], ...]:
    if not isinstance(value, Mapping) or len(value) > limits.MAX_OVERRIDES:
        refuse(key, f"must be a table of at most {limits.MAX_OVERRIDES:,} users, each with an arm")
    overrides = {}
    for user, arm in value.items():
        try:
            text = user_text(user)
        except InvalidInputError as error:
            refuse(key, str(error))
        if isinstance(arm, Mapping):
            refuse(key, f"the id that starts with {text!r} has a dot, so it must be in quotes")
        overrides[text] = read_name(key, arm)
        if overrides[text] not in arms:
            refuse(key, f"{text!r} is given {arm!r}, which is not one of the arms")
    return tuple(sorted(overrides.items()))


def read_flag_values(key: str, value: object, arms: Sequence[str]) -> tuple[str, ...]:
    """Each arm's value as JSON text, in which `true` and `1` stay different."""
    if not isinstance(value, Mapping):
        refuse(key, "must be a table with a value for each arm")
    given = table_of(key, {read_name(key, arm): entry for arm, entry in value.items()}, arms, required=arms)
    texts = tuple(_json_text(f"{key}.{arm}", given[arm]) for arm in arms)
    kinds = [_JSON_TYPES[type(json.loads(text))] for text in texts]
    for arm, kind in zip(arms, kinds, strict=True):
        if kind != kinds[0]:
            refuse(f"{key}.{arm}", f"is {kind}, but the control's is {kinds[0]}; all arms need one type")
    return texts


def _depth(value: object) -> int:
    depth, level = 0, [value]
    while containers := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        level = [
            child for item in containers for child in (item.values() if isinstance(item, dict) else item)
        ]
    return depth


def _json_text(key: str, value: object) -> str:
    try:
        text = json.dumps(value, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
        size = len(text.encode())
    except (TypeError, ValueError, RecursionError):
        refuse(key, "must be a boolean, a finite number, text, or lists and tables of those")
    if _depth(value) > _DEEPEST_VALUE:
        refuse(key, f"may be nested at most {_DEEPEST_VALUE} deep")
    if size > limits.MAX_FLAG_VALUE_BYTES:
        refuse(key, f"may be at most {limits.MAX_FLAG_VALUE_BYTES:,} bytes as JSON")
    return text
