"""Lets a command take a dataclass of flags as one parameter, so that shared flags are declared once."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Annotated, Any, get_args, get_origin


class Without:
    """In `Annotated[Group, Without("field")]`: the command has no such flag, and the field is its default."""

    def __init__(self, *names: str) -> None:
        self.names = names


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer each field of a dataclass parameter as a flag, and hands the command the dataclass."""
    flat: list[Parameter] = []
    groups: dict[str, tuple[Any, list[str]]] = {}
    for parameter in signature(command).parameters.values():
        group, left_out = _group_of(parameter.annotation)
        if group is None:
            flat.append(parameter.replace(kind=Parameter.KEYWORD_ONLY))
            continue
        kept = [field for field in fields(group) if field.name not in left_out]
        groups[parameter.name] = group, [field.name for field in kept]
        flat += (
            Parameter(field.name, Parameter.KEYWORD_ONLY, default=field.default, annotation=field.type)
            for field in kept
        )

    @wraps(command)
    def run(**given: Any) -> None:
        built = {
            name: group(**{field: given.pop(field) for field in names})
            for name, (group, names) in groups.items()
        }
        command(**given, **built)

    run.__signature__ = Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def _group_of(annotation: Any) -> tuple[Any, set[str]]:
    """The dataclass and the fields to leave out, or None for an ordinary parameter."""
    kind, *marks = get_args(annotation) if get_origin(annotation) is Annotated else (annotation,)
    left_out = {name for mark in marks if isinstance(mark, Without) for name in mark.names}
    return kind if is_dataclass(kind) else None, left_out
