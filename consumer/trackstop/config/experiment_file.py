"""Reads an experiment file as people save it. `experiment_schema` then judges the content."""

import re
from pathlib import Path
from typing import Any

from trackstop.config.documents import load_document, unique_keys
from trackstop.config.experiment_schema import parse_experiment
from trackstop.model.experiment import Experiment
from trackstop_allocator.errors import InvalidInputError

_NUMERIC_KEYS = {
    "delta",
    "margin",
    "max_users",
    "split",
    "cap",
    "spread",
    "variances",
    "share",
    "importance",
    "power",
    "min_users",
    "tolerance",
    "traffic",
    "range",
}
_FLAGS = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}
_DECIMAL_COMMA = re.compile(
    r"[+-]?(0,\d+|\d+,(\d{1,2}|\d{4,}))\s*%?"
)  # 1,500 could be either, so it is refused.


def load_experiment(path: str | Path) -> Experiment:
    """Raises InvalidInputError with the file's name, and the key or line at fault."""
    document = load_document(path)
    try:
        return parse_experiment(_tidy(document))
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from None


def _tidy(table: object) -> object:
    """Keys in any letter case, and numbers and flags written as text, as all of YAML's are."""
    if not isinstance(table, dict):
        return table
    tidied = unique_keys((key.strip().lower(), value) for key, value in table.items())
    for key, value in tidied.items():
        if key in _NUMERIC_KEYS:
            tidied[key] = _numbers(value)
        elif key == "external":
            tidied[key] = _FLAGS.get(str(value).strip().lower(), value)
        elif key in ("metric", "layer"):
            tidied[key] = _tidy(value)
        elif key in ("segments", "metrics", "guardrails") and isinstance(value, dict):
            tidied[key] = {name: _tidy(entry) for name, entry in value.items()}
    return tidied


def _numbers(value: Any, depth: int = 0) -> Any:
    if isinstance(value, list) and depth < 2:
        return [_numbers(item, depth + 1) for item in value]
    if not isinstance(value, str):
        return value
    text = value.replace(",", ".") if _DECIMAL_COMMA.fullmatch(value.strip()) else value
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return text
