"""Observes what needs no server. Run as a program, it prints all of it as JSON.

It imports only the command and the allocator's public names, so it runs on the release as on later code.
"""

import dataclasses
import inspect
import json
import sys
import tempfile
from enum import EnumType
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer
from typer.testing import CliRunner

import trackstop_allocator
from tests.released.cases import CASES
from tests.released.file_keys import EXPERIMENTS, MAPPINGS
from tests.released.pins import as_set, without_wording
from trackstop.cli.main import app

_TYPES = {int: "integer", float: "number", bool: "switch"}


def commands():
    """Every command, with its arguments by position and its flags by each of their spellings."""
    return dict(_commands_under("", typer.main.get_command(app)))


def _commands_under(prefix, group):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from _commands_under(f"{prefix}{name} ", command)
            continue
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        flags = [each for each in command.params if each.param_type_name == "option"]
        described = {f"argument {place}": _parameter(each) for place, each in enumerate(arguments, 1)}
        described |= {spelling: _parameter(each) for each in flags for spelling in each.opts}
        described["required"] = sum(each.required for each in command.params)
        yield prefix + name, described


def _parameter(parameter):
    annotation = parameter.type_descriptor.annotation
    described = {
        "type": _TYPES.get(annotation, "text"),
        "default": parameter.default,
        "repeats": parameter.multiple,
    }
    if variables := parameter.envvar:
        described["variables"] = as_set([variables] if isinstance(variables, str) else variables)
    if get_origin(annotation) is Literal:
        described["choices"] = as_set(get_args(annotation))
    elif isinstance(annotation, EnumType):
        described["choices"] = as_set(member.value for member in annotation)
    return json.loads(json.dumps(described, default=str))


def python_names():
    return {name: _class(getattr(trackstop_allocator, name)) for name in trackstop_allocator.__all__}


def _class(kind):
    if issubclass(kind, Exception):
        public = [base.__name__ for base in kind.__mro__ if issubclass(base, Exception)]
        return {"caught as": as_set(public)}
    protocols = ("__enter__", "__exit__", "__aenter__", "__aexit__")
    methods = {
        name: _signature(method)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_") or name in protocols
    }
    return {"constructor": _signature(kind), **methods}


def _signature(function):
    """What a caller relies on: the names, the positions, the defaults, and how many must be given."""
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    described = {each.name: {} for each in named}
    for position, each in enumerate(named):
        if each.kind is not each.KEYWORD_ONLY:
            described[each.name]["position"] = position
        if each.default is not each.empty:
            described[each.name]["default"] = _default(function, each)
    return {
        "parameters": described,
        "required": sum(each.default is each.empty for each in named),
        "awaited": inspect.iscoroutinefunction(function),
    }


def _default(function, parameter):
    if dataclasses.is_dataclass(function):
        factory = function.__dataclass_fields__[parameter.name].default_factory
        if factory is not dataclasses.MISSING:
            return repr(factory())
    return repr(parameter.default)


def experiment_keys(folder):
    """Whether `check` accepts each file."""
    path, outcomes = folder / "experiment.yaml", {}
    for title, content in EXPERIMENTS.items():
        path.write_text(json.dumps(content))
        try:
            _run("check", path)
            outcomes[title] = "accepted"
        except trackstop_allocator.InvalidInputError:
            outcomes[title] = "refused"
    return outcomes


def mapping_keys(folder):
    """How `check` reads the records under each mapping."""
    mapping, log, readings = folder / "mapping.json", folder / "log.jsonl", {}
    registry = {"url": "http://127.0.0.1:8081"}  # No record is Avro, so it is never asked.
    for title, (table, records) in MAPPINGS.items():
        mapping.write_text(json.dumps({"topics": {"events": table}, "schema_registry": registry}))
        log.write_text("".join(f"{json.dumps(record)}\n" for record in records))
        readings[title] = answer("check", log, "--mapping", mapping)
    return readings


def answer(*arguments):
    return without_wording(json.loads(_run(*arguments, "--json")))


def _run(*arguments):
    result = CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def everything(folder):
    return {
        "commands": commands(),
        "python": python_names(),
        "experiment-keys": experiment_keys(folder),
        "mapping-keys": mapping_keys(folder),
        "reports": {
            name: {command: answer(*arguments) for command, arguments in case.write(folder).items()}
            for name, case in CASES.items()
        },
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        json.dump(everything(Path(scratch)), sys.stdout)
