"""The `consumer` and `rebuild` commands."""

import signal
from typing import Annotated

import typer

from trackstop.cli import options
from trackstop.cli.flag_groups import Without, with_flag_groups

commands = typer.Typer()


@commands.command()
@with_flag_groups
def consumer(
    *,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="For the API, /metrics and the page.")
    ] = options.DEFAULT_API_PORT,
    host: options.Host = options.DEFAULT_HOST,
    token: Annotated[
        str | None,
        typer.Option("--api-token", envvar="TRACKSTOP_API_TOKEN", help="Changes through the API need it."),
    ] = None,
    private: Annotated[
        bool, typer.Option("--private", envvar="TRACKSTOP_PRIVATE", help="Reading needs the token too.")
    ] = False,
    shards: options.Shards = None,
    restore: Annotated[
        bool,
        typer.Option(
            "--restore", envvar="TRACKSTOP_RESTORE", help="Copy the journal's experiments into a new Redis."
        ),
    ] = False,
    mapping: options.MappingFile = None,
    redis_url: options.RedisUrl = options.DEFAULT_REDIS_URL,
    kafka: options.KafkaFlags,
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Count events, plan, and serve the API, /metrics and the page."""
    from trackstop.events.mapping import load_mapping
    from trackstop.service.consumer import ConsumerService, slow_the_collector
    from trackstop.service.experiments import Experiments
    from trackstop.web.server import serve

    settings = kafka.settings()
    topic_mapping = load_mapping(mapping)
    experiments = Experiments(redis_url, namespace=namespace, shards=shards)
    service = ConsumerService(experiments, settings, topic_mapping, restore=restore)
    slow_the_collector()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: service.stop())
    with serve(experiments, service.health, host=host, port=port, token=token or None, private=private):
        service.run()


@commands.command()
@with_flag_groups
def rebuild(
    *,
    name: options.Name,
    partial: Annotated[bool, typer.Option("--partial", help="Go ahead though some events are gone.")] = False,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Leave out earlier events, now and in later rebuilds.")
    ] = None,
    mapping: options.MappingFile = None,
    redis_url: options.RedisUrl = options.DEFAULT_REDIS_URL,
    kafka: Annotated[options.KafkaFlags, Without("dead_letters_topic", "journal_topic")],
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Recount an experiment from the topics, or backfill a new one."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn

    from trackstop.events.mapping import load_mapping
    from trackstop.model.events import Rejected
    from trackstop.service import rebuild as service
    from trackstop.service.experiments import Experiments
    from trackstop_allocator.common.fields import read_time, to_iso
    from trackstop_allocator.errors import InvalidInputError

    try:
        start = None if since is None else read_time("--since", since)
    except Rejected as error:
        raise InvalidInputError(str(error)) from None
    settings = kafka.settings()
    topic_mapping = load_mapping(mapping)
    experiments = Experiments(redis_url, namespace=namespace)
    console = Console(stderr=True)
    columns = (SpinnerColumn(), TextColumn("{task.completed:,} records read"))
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=None)
        start = service.rebuild(
            experiments,
            name,
            settings,
            topic_mapping,
            by=options.actor(),
            partial=partial,
            since=start,
            progress=lambda records: bar.advance(task, records),
        )
    span = f" since {to_iso(start)}" if start else ""
    print(f"Rebuilt {name!r}: {experiments.report(name).users:,} users{span}.")
