"""Metrics that experiments share: `include` names files of definitions, and `use` starts from one."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from trackstop.config.experiment_schema import parse_experiment
from trackstop.config.metric_schema import GUARDRAIL_KEYS
from trackstop.config.values import BadKeyError, read_name, refuse, table_of
from trackstop.model.experiment import Experiment
from trackstop_allocator.errors import InvalidInputError


class Definition(NamedTuple):
    file: Path
    keys: Mapping[str, object]


def read_definitions(document: object) -> dict[str, Mapping[str, object]]:
    """The content of an included file, by name. Values are judged where they are used."""
    if not isinstance(document, dict) or not document:
        refuse("the file", "must hold [definitions.NAME] tables")
    for key in sorted(document.keys() - {"definitions"}):
        refuse(repr(key[:50])[1:-1], "an included file holds only [definitions.NAME] tables")
    if not isinstance(document["definitions"], dict):
        refuse("definitions", "must be a table of metrics by name, such as [definitions.revenue]")
    return {
        read_name("definitions", name): {"name": name}
        | table_of(f"definitions.{name}", {} if table is None else table, GUARDRAIL_KEYS)
        for name, table in document["definitions"].items()
    }


def included_files(document: Mapping[str, object], folder: Path) -> list[Path]:
    given = document.get("include")
    files = {}
    for path in given if isinstance(given, list) else [] if given is None else [given]:
        if not isinstance(path, str) or not path.strip() or not path.isprintable():
            refuse("include", f"must be a path or a list of paths, not {path!r}")
        files[os.path.realpath(folder / path)] = folder / path
    return list(files.values())


def parse_including(
    document: object, folder: Path | None, load: Callable[[Path], object]
) -> tuple[Experiment, object]:
    """The experiment, and its document with no `include` or `use` left. With no `folder`, no file is read."""
    if not isinstance(document, dict):
        return parse_experiment(document), document
    if "definitions" in document:
        refuse("definitions", "belong in a file of their own, which an experiment names in `include`")
    if folder is None and document.get("include") is not None:
        refuse(
            "include",
            "the API reads no files. `trackstop apply` and `trackstop.Client` fill the definitions in, "
            "and send the result",
        )
    definitions: dict[str, Definition] = {}
    for file in included_files(document, folder) if folder else ():
        for name, keys in _definitions_in(file, load).items():
            if name in definitions:
                refuse("include", f"{name!r} is defined in both {definitions[name].file} and {file}")
            definitions[name] = Definition(file, keys)

    filled = {key: value for key, value in document.items() if key != "include"}
    origins: dict[str, str] = {}
    if "metric" in filled:
        filled["metric"] = _using("metric", filled["metric"], definitions, origins)
    for kind in ("guardrails", "metrics"):
        if isinstance(tables := filled.get(kind), dict):
            filled[kind] = {
                label: _using(f"{kind}.{label}", table, definitions, origins)
                for label, table in tables.items()
            }
    try:
        return parse_experiment(filled), filled
    except BadKeyError as error:
        refuse(error.key, error.problem + origins.get(error.key, ""))


def _definitions_in(file: Path, load: Callable[[Path], object]) -> dict[str, Mapping[str, object]]:
    try:
        document = load(file)
    except InvalidInputError as error:
        refuse("include", str(error))
    try:
        return read_definitions(document)
    except InvalidInputError as error:
        refuse("include", f"{file}: {error}")


def _using(key: str, table: Any, definitions: Mapping[str, Definition], origins: dict[str, str]) -> object:
    """It notes in `origins` where each key that it fills in is from."""
    if not isinstance(table, dict) or "use" not in table:
        return table
    own = {name: value for name, value in table.items() if name != "use"}
    if table["use"] is None:
        return own
    name = read_name(f"{key}.use", table["use"])
    if name not in definitions:
        known = f"the included files define {', '.join(definitions)}" if definitions else "none is included"
        refuse(f"{key}.use", f"there is no definition named {name!r}; {known}")
    shared = dict(definitions[name].keys)
    if key.startswith("metrics."):  # It decides nothing, and may still share a guardrail's definition.
        shared.pop("tolerance", None)
    origin = f" (from {name!r} in {definitions[name].file})"
    origins.update({f"{key}.{taken}": origin for taken in shared.keys() - own.keys()})
    return shared | own
