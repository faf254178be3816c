"""Commands that create, show and change experiments."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trackstop.cli.options import (
    DEFAULT_NAMESPACE,
    DEFAULT_REDIS_URL,
    AsJson,
    Name,
    Namespace,
    RedisUrl,
    actor,
)
from trackstop_allocator.errors import InvalidInputError

if TYPE_CHECKING:
    from trackstop.service.experiments import Experiments

commands = typer.Typer()


def _valid_text(text: str | None) -> str | None:
    """Bytes that the locale cannot decode reach Python as lone surrogates, which JSON cannot hold."""
    return text and text.encode(errors="replace").decode()


Reason = Annotated[str, typer.Option("--reason", callback=_valid_text, help="Why, for the audit trail.")]
By = Annotated[
    str | None,
    typer.Option(
        "--by",
        envvar="TRACKSTOP_ACTOR",
        callback=_valid_text,
        help="Who, for the audit trail. [default: user@host]",
    ),
]


@commands.command()
def apply(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The experiment: TOML, YAML or JSON.")],
    by: By = None,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
) -> None:
    """Create or update an experiment, and start it."""
    from trackstop.config.experiment_file import load_experiment

    experiment, experiments = load_experiment(file), _experiments(redis_url, namespace)
    began = experiments.clock()
    history = experiments.apply(experiment, by=actor(by))
    own = [item for item in history.changes if item.at >= began and item.action in ("start", "edit")]
    news = (own[-1].reason or "just started") if own else "nothing changed"
    _say(f"{experiment.name} is {history.state} ({news}).")


@commands.command("list")
def list_experiments(
    as_json: AsJson = False, redis_url: RedisUrl = DEFAULT_REDIS_URL, namespace: Namespace = DEFAULT_NAMESPACE
) -> None:
    """List the experiments, from current counts."""
    from contextlib import suppress

    from trackstop.text import terminal
    from trackstop_allocator.errors import UnknownExperimentError

    experiments = _experiments(redis_url, namespace)
    reports = []
    for name in experiments.names():
        with suppress(UnknownExperimentError):  # Deleted since the names were read.
            reports.append(experiments.report(name))
    if as_json:
        terminal.print_json({"experiments": reports})
    else:
        terminal.show(terminal.list_view(reports))


@commands.command()
def status(
    name: Name,
    as_json: AsJson = False,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
) -> None:
    """Show an experiment's report, from current counts."""
    from trackstop.text import terminal

    experiments = _experiments(redis_url, namespace)
    terminal.print_report(
        experiments.report(name), as_json=as_json, history=None if as_json else experiments.history(name)
    )


@commands.command()
def pause(
    name: Name,
    reason: Reason = "",
    by: By = None,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
) -> None:
    """Take nobody into an experiment until it is resumed."""
    history = _experiments(redis_url, namespace).pause(name, by=actor(by), reason=reason)
    _say(f"{name} is {history.state}.")


@commands.command()
def resume(
    name: Name,
    reason: Reason = "",
    by: By = None,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
) -> None:
    """Go on with a paused experiment."""
    history = _experiments(redis_url, namespace).resume(name, by=actor(by), reason=reason)
    _say(f"{name} is {history.state}.")


@commands.command()
def stop(
    name: Name,
    serve: Annotated[
        str | None, typer.Option(metavar="ARM", help="The arm that everyone gets. [default: the control]")
    ] = None,
    reason: Reason = "",
    by: By = None,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
) -> None:
    """End an experiment, freeze its report and give everyone one arm."""
    from trackstop.text.figures import risk

    history = _experiments(redis_url, namespace).stop(name, serve=serve, by=actor(by), reason=reason)
    reached = f" at δ̂ = {risk(history.final_report.delta_hat)}" if history.final_report else ""
    _say(f"{name} is stopped{reached}. Everyone gets {history.serve}.")


@commands.command()
def disable(
    name: Name,
    arm: Annotated[str, typer.Argument(metavar="ARM", help="The arm to switch off.")],
    reason: Reason = "",
    by: By = None,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
) -> None:
    """Switch one arm off for good. Its users get the control, and the other arms go on."""
    _experiments(redis_url, namespace).disable(name, arm, by=actor(by), reason=reason)
    _say(f"{arm} is switched off in {name}. Its users get the control.")


@commands.command()
def delete(
    name: Name,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
) -> None:
    """Remove an experiment with its counts, assignments and audit trail."""
    if not yes:
        if not sys.stdin.isatty():
            raise InvalidInputError(f"deleting {name!r} cannot be undone: add --yes to do it")
        typer.confirm(f"Delete {name!r} and all its data?", abort=True, err=True)
    _experiments(redis_url, namespace).delete(name)
    _say(f"{name} is deleted.")


@commands.command()
def audit(
    name: Name,
    as_json: AsJson = False,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
) -> None:
    """Show who changed an experiment, when and why."""
    from trackstop.text import terminal
    from trackstop.text.audit import audit_trail

    history = _experiments(redis_url, namespace).history(name)
    if as_json:
        terminal.print_json(audit_trail(history))
    else:
        terminal.show(terminal.audit_view(history.changes))


def _experiments(redis_url: str, namespace: str) -> "Experiments":
    from trackstop.service.experiments import Experiments

    return Experiments(redis_url, namespace=namespace)


def _say(sentence: str) -> None:
    from trackstop.text import terminal

    terminal.say(sentence)
