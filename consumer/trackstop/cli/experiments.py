"""Commands that show and change experiments."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trackstop.cli.options import (
    DEFAULT_NAMESPACE,
    DEFAULT_REDIS_URL,
    ApiToken,
    ApiUrl,
    AsJson,
    By,
    Name,
    Namespace,
    Reason,
    RedisUrl,
    actor,
)
from trackstop_allocator.errors import InvalidInputError

if TYPE_CHECKING:
    from trackstop.api.client import Client
    from trackstop.cli.control import OnRedis

commands = typer.Typer()


@commands.command("list")
def list_experiments(
    as_json: AsJson = False,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
    api_url: ApiUrl = None,
    api_token: ApiToken = None,
) -> None:
    """List the experiments, from current counts."""
    from trackstop.text import terminal

    reports = _control(redis_url, namespace, api_url, api_token).reports()
    if as_json:
        terminal.print_json({"experiments": reports})
    else:
        terminal.show(terminal.list_view(reports))


@commands.command()
def status(
    name: Name,
    as_json: AsJson = False,
    html: Annotated[Path | None, typer.Option("--html", metavar="FILE", help="Also write the page.")] = None,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
    api_url: ApiUrl = None,
    api_token: ApiToken = None,
) -> None:
    """Show an experiment's report, from current counts."""
    from trackstop.cli.control import OnRedis
    from trackstop.text import terminal

    experiments = _control(redis_url, namespace, api_url, api_token)
    report = experiments.report(name)
    history = experiments.history(name) if isinstance(experiments, OnRedis) else None
    if html:
        from trackstop import clock
        from trackstop.cli.page_file import write_page

        write_page(html, history, report, now=clock.now())
    terminal.print_report(report, as_json=as_json, history=history)


@commands.command()
def pause(
    name: Name,
    reason: Reason = "",
    by: By = None,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
    api_url: ApiUrl = None,
    api_token: ApiToken = None,
) -> None:
    """Take nobody into an experiment until it is resumed."""
    paused = _control(redis_url, namespace, api_url, api_token).pause(name, by=actor(by), reason=reason)
    _say(f"{name} is {paused.state}.")


@commands.command()
def resume(
    name: Name,
    reason: Reason = "",
    by: By = None,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
    api_url: ApiUrl = None,
    api_token: ApiToken = None,
) -> None:
    """Go on with a paused experiment."""
    resumed = _control(redis_url, namespace, api_url, api_token).resume(name, by=actor(by), reason=reason)
    _say(f"{name} is {resumed.state}.")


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
    api_url: ApiUrl = None,
    api_token: ApiToken = None,
) -> None:
    """End an experiment, freeze its report and give everyone one arm."""
    from trackstop.text.figures import risk

    report = _control(redis_url, namespace, api_url, api_token).stop(
        name, serve=serve, by=actor(by), reason=reason
    )
    _say(f"{name} is stopped at δ̂ = {risk(report.delta_hat)}. Everyone gets {report.serving}.")


@commands.command()
def disable(
    name: Name,
    arm: Annotated[str, typer.Argument(metavar="ARM", help="The arm to switch off.")],
    reason: Reason = "",
    by: By = None,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
    api_url: ApiUrl = None,
    api_token: ApiToken = None,
) -> None:
    """Switch one arm off for good. Its users get the control, and the other arms go on."""
    _control(redis_url, namespace, api_url, api_token).disable(name, arm, by=actor(by), reason=reason)
    _say(f"{arm} is switched off in {name}. Its users get the control.")


@commands.command()
def delete(
    name: Name,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
    api_url: ApiUrl = None,
    api_token: ApiToken = None,
) -> None:
    """Remove an experiment with its counts, assignments and audit trail."""
    if not yes:
        if not sys.stdin.isatty():
            raise InvalidInputError(f"deleting {name!r} cannot be undone: add --yes to do it")
        typer.confirm(f"Delete {name!r} and all its data?", abort=True, err=True)
    _control(redis_url, namespace, api_url, api_token).delete(name)
    _say(f"{name} is deleted.")


@commands.command()
def audit(
    name: Name,
    as_json: AsJson = False,
    redis_url: RedisUrl = DEFAULT_REDIS_URL,
    namespace: Namespace = DEFAULT_NAMESPACE,
    api_url: ApiUrl = None,
    api_token: ApiToken = None,
) -> None:
    """Show who changed an experiment, when and why."""
    from trackstop.text import terminal
    from trackstop.text.audit import AuditTrail

    changes = _control(redis_url, namespace, api_url, api_token).audit(name)
    if as_json:
        terminal.print_json(AuditTrail(name, changes))
    else:
        terminal.show(terminal.audit_view(changes))


def _control(
    redis_url: str, namespace: str, api_url: str | None, api_token: str | None
) -> "Client | OnRedis":
    from trackstop.cli.control import control

    return control(redis_url, namespace, api_url, api_token)


def _say(sentence: str) -> None:
    from trackstop.text import terminal

    terminal.say(sentence)
