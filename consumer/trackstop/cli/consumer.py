"""The `consumer` and `rebuild` commands."""

import signal
from typing import Annotated

import typer

from trackstop.cli import options
from trackstop_allocator.common import kafka_settings as topics

commands = typer.Typer()


@commands.command()
def consumer(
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
    group: options.Group = "trackstop",
    shards: options.Shards = None,
    restore: Annotated[
        bool,
        typer.Option(
            "--restore", envvar="TRACKSTOP_RESTORE", help="Copy the journal's experiments into a new Redis."
        ),
    ] = False,
    mapping: options.MappingFile = None,
    redis_url: options.RedisUrl = options.DEFAULT_REDIS_URL,
    brokers: options.Brokers = options.DEFAULT_BROKERS,
    kafka_options: options.KafkaOptions = None,
    exposures: options.ExposuresTopic = topics.EXPOSURES_TOPIC,
    conversions: options.ConversionsTopic = topics.CONVERSIONS_TOPIC,
    dead_letters: options.DeadLettersTopic = topics.DEAD_LETTERS_TOPIC,
    journal: options.JournalTopic = topics.JOURNAL_TOPIC,
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Count events, plan, and serve the API, /metrics and the page."""
    from trackstop.events.mapping import load_mapping
    from trackstop.service.consumer import ConsumerService, slow_the_collector
    from trackstop.service.experiments import Experiments
    from trackstop.web.server import serve

    settings = options.kafka(
        brokers,
        kafka_options,
        group=group,
        exposures_topic=exposures,
        conversions_topic=conversions,
        dead_letters_topic=dead_letters,
        journal_topic=journal,
    )
    topic_mapping = load_mapping(mapping)
    experiments = Experiments(redis_url, namespace=namespace, shards=shards)
    service = ConsumerService(experiments, settings, topic_mapping, restore=restore)
    slow_the_collector()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: service.stop())
    with serve(experiments, service.health, host=host, port=port, token=token or None, private=private):
        service.run()


@commands.command()
def rebuild(
    name: options.Name,
    partial: Annotated[bool, typer.Option("--partial", help="Go ahead though some events are gone.")] = False,
    mapping: options.MappingFile = None,
    redis_url: options.RedisUrl = options.DEFAULT_REDIS_URL,
    brokers: options.Brokers = options.DEFAULT_BROKERS,
    kafka_options: options.KafkaOptions = None,
    exposures: options.ExposuresTopic = topics.EXPOSURES_TOPIC,
    conversions: options.ConversionsTopic = topics.CONVERSIONS_TOPIC,
    group: options.Group = "trackstop",
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Recount an experiment from the topics, or backfill a new one."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn

    from trackstop.events.mapping import load_mapping
    from trackstop.service import rebuild as service
    from trackstop.service.experiments import Experiments

    settings = options.kafka(
        brokers, kafka_options, group=group, exposures_topic=exposures, conversions_topic=conversions
    )
    topic_mapping = load_mapping(mapping)
    experiments = Experiments(redis_url, namespace=namespace)
    console = Console(stderr=True)
    columns = (SpinnerColumn(), TextColumn("{task.completed:,} records read"))
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=None)
        service.rebuild(
            experiments,
            name,
            settings,
            topic_mapping,
            by=options.actor(),
            partial=partial,
            progress=lambda records: bar.advance(task, records),
        )
    print(f"Rebuilt {name!r}: {experiments.report(name).users:,} users.")
