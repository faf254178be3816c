"""Phrases that the warnings and the decision's sentence share."""

from collections.abc import Iterator, Sequence

from trackstop.model.experiment import Experiment
from trackstop.model.report import name_list
from trackstop.model.warnings import WarningKind

Warnings = Iterator[tuple[WarningKind, str]]


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def listed(noun: str, names: Sequence[str]) -> str:
    """Such as "arms 'a', 'b'"."""
    return f"{plural(noun, len(names))} {name_list(names)}"


def users(count: int) -> str:
    return f"{count:,} {plural('user', count)}"


def margin_name(experiment: Experiment) -> str:
    """What the experiment's file calls its `margin`."""
    return "tolerance" if experiment.no_harm else "margin"
