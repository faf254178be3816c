"""Observes what needs no server. Run as a program with a version, it prints that release's pins as JSON.

It imports only the command and public names, so it runs on a release as on later code.
"""

import dataclasses
import inspect
import json
import sys
import tempfile
from enum import EnumType
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import msgspec
import typer
from typer.testing import CliRunner

import trackstop
import trackstop_allocator
from tests.released.cases import CASES
from tests.released.file_keys import EXPERIMENTS, MAPPINGS
from tests.released.pins import as_set, without_wording
from tests.support.released import RELEASES, V0_1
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


def python_names(package):
    members = {name: getattr(package, name) for name in package.__all__}
    return {name: (_class if inspect.isclass(each) else _signature)(each) for name, each in members.items()}


def python_results(folder):
    """The attributes of each function's result, the columns of `rows()`, and the keywords of `analyze`."""
    arguments = CASES[V0_1]["defaults"].write(folder)
    (_, spec, data), means = arguments["analyze"], arguments["plan"][2]
    results = {
        "analyze": trackstop.analyze(spec, data),
        "plan": trackstop.plan(spec, means),
        "simulate": trackstop.simulate(spec, means, runs=1, workers=1),
    }
    returned = {name: type(result) for name, result in results.items()}
    returned |= {
        name: get_type_hints(getattr(trackstop.Client, name))["return"] for name in ("audit", "preview")
    }
    [flags] = get_args(get_type_hints(trackstop.analyze)["flags"])
    return {
        "attributes": {name: _attributes(msgspec.inspect.type_info(kind)) for name, kind in returned.items()},
        "rows": {name: as_set(result.rows()[0]) for name, result in results.items()},
        "keywords of analyze": as_set(flags.__annotations__),
    }


def _attributes(kind):
    """The fields of a type at every depth, through its containers, and the values of each choice."""
    if hasattr(kind, "fields"):
        return {field.name: _attributes(field.type) for field in kind.fields}
    if isinstance(kind, msgspec.inspect.LiteralType):
        return as_set(kind.values)
    inner = [getattr(kind, name) for name in ("item_type", "value_type") if hasattr(kind, name)]
    return {key: value for each in getattr(kind, "types", inner) for key, value in _attributes(each).items()}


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
    if hasattr(kind, "to_dict"):  # A result, which callers never make.
        return methods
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


def experiment_keys(release, folder):
    """Whether `check` accepts each file."""
    path, outcomes = folder / "experiment.yaml", {}
    for title, content in EXPERIMENTS[release].items():
        path.write_text(json.dumps(content))
        try:
            _run("check", path)
            outcomes[title] = "accepted"
        except trackstop_allocator.InvalidInputError:
            outcomes[title] = "refused"
    return outcomes


def mapping_keys(release, folder):
    """How `check` reads the records under each mapping."""
    mapping, log, readings = folder / "mapping.json", folder / "log.jsonl", {}
    registry = {"url": "http://127.0.0.1:8081"}  # No record is Avro, so it is never asked.
    for title, (table, records) in MAPPINGS[release].items():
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


def python(release, folder):
    found = {"python": python_names(trackstop_allocator)}
    if release != V0_1:
        found |= {"python-api": python_names(trackstop), "python-results": python_results(folder)}
    return found


def everything(release, folder):
    return {
        "commands": commands(),
        **python(release, folder),
        "experiment-keys": experiment_keys(release, folder),
        "mapping-keys": mapping_keys(release, folder),
        "reports": {
            name: {command: answer(*arguments) for command, arguments in case.write(folder).items()}
            for name, case in CASES[release].items()
        },
    }


if __name__ == "__main__":
    [asked] = [release for release in RELEASES if release.version == sys.argv[1]]
    with tempfile.TemporaryDirectory() as scratch:
        json.dump(everything(asked, Path(scratch)), sys.stdout)
