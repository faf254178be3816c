"""Commands that read events and tables."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trackstop.cli import checking, dead_letters, export, options
from trackstop.cli import file_options as reading
from trackstop.cli.flag_groups import Without, with_flag_groups
from trackstop.model.outcomes import FamilyName
from trackstop_allocator.errors import InvalidInputError, UnavailableError, UnknownExperimentError

if TYPE_CHECKING:
    from trackstop.model.experiment import Experiment

commands = typer.Typer()
commands.add_typer(checking.commands)
commands.add_typer(export.commands)
commands.add_typer(dead_letters.commands, name="dead-letters")

_FORMATS = "CSV, JSON Lines, Parquet or .xlsx; a folder or a pattern of such files; or - for standard input."


@commands.command(context_settings=reading.MORE_PATHS)
@with_flag_groups
def analyze(
    *,
    context: typer.Context,
    spec: Annotated[str, typer.Argument(metavar="SPEC", help="The experiment file.")],
    path: Annotated[str, typer.Argument(metavar="DATA", help=_FORMATS)],
    as_json: options.AsJson = False,
    html: Annotated[str | None, typer.Option("--html", metavar="FILE", help="Also write the page.")] = None,
    as_of: Annotated[
        str | None, typer.Option("--as-of", metavar="TIME", help="When a log was exported. [default: now]")
    ] = None,
    preset: reading.Preset = None,
    mapping: Annotated[
        str | None, typer.Option("--mapping", metavar="FILE", help="How to read a log.")
    ] = None,
    topic: Annotated[
        str | None, typer.Option("--topic", help="The mapping's topic that the log is like.")
    ] = None,
    table: reading.TableFlags,
    skip_bad_rows: reading.SkipBadRows = False,
) -> None:
    """Report on an event log, a table of users or a table of counts, with no servers."""
    from trackstop.config.experiment_file import load_experiment
    from trackstop.files import analysis
    from trackstop.files.notes import ReadNotes
    from trackstop.files.paths import find_files
    from trackstop.text.terminal import print_report

    experiment, paths = load_experiment(spec), [path, *context.args]
    if html:
        being_read = [spec, *(file.path for file in find_files(paths, ReadNotes()))]
        if Path(html).resolve() in (Path(each).resolve() for each in being_read):
            raise InvalidInputError(f"--html would overwrite {html}, which is being read")
    with reading.progress_bar(paths) as progress:
        result = analysis.analyze(experiment, paths, progress=progress, **reading.flags_of(context.params))
    reading.warn(result.notes, result.source)
    if html:
        from trackstop.cli.page_file import write_page

        write_page(html, result.history, result.report)
    print_report(result.report, as_json=as_json)


@commands.command(context_settings=reading.MORE_PATHS)
@with_flag_groups
def send(
    *,
    context: typer.Context,
    path: Annotated[str, typer.Argument(metavar="FILE", help=_FORMATS)],
    experiment: Annotated[
        str | None, typer.Option("--experiment", metavar="NAME", help="The experiment of a table of users.")
    ] = None,
    family: Annotated[
        FamilyName | None,
        typer.Option("--family", help="The family of a table's metric. [default: as stored in Redis]"),
    ] = None,
    topic: Annotated[str | None, typer.Option("--topic", help="Send everything to this one topic.")] = None,
    table: reading.UserTableFlags,
    skip_bad_rows: reading.SkipBadRows = False,
    kafka: Annotated[options.KafkaFlags, Without("group")],
    redis_url: options.RedisUrl = options.DEFAULT_REDIS_URL,
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Publish an event log, or with --experiment a table of users, to Kafka."""
    from trackstop import clock
    from trackstop.files.logs import Log
    from trackstop.files.records import Topics, log_records, table_records
    from trackstop.kafka.clients import make_producer
    from trackstop.kafka.publishing import publish
    from trackstop.kafka.topics import ensure_topics
    from trackstop.text.terminal import say

    if topic:
        kafka = replace(kafka, exposures_topic=topic, conversions_topic=topic)
    settings = kafka.settings()
    topics = Topics(exposures=settings.exposures_topic, conversions=settings.conversions_topic)
    known, doubts = _look_up(experiment, redis_url, namespace) if experiment and not family else (None, [])
    flags = reading.flags_of(context.params | {"topic": None})
    if table.column and not known:
        raise InvalidInputError(
            "--column needs the experiment's labels from Redis: apply it, and drop --family"
        )
    with reading.opened_data([path, *context.args], flags, known) as data:
        if isinstance(data.first, Log) and experiment:
            raise InvalidInputError(
                f"{data.name} is a log, whose events name their experiment: drop --experiment"
            )
        if not isinstance(data.first, Log) and not experiment:
            raise InvalidInputError(f"{data.name} is a table, so it needs --experiment NAME")
        ensure_topics(settings)
        now = clock.now()
        if isinstance(data.first, Log):
            records = log_records(data, topics)
        else:
            family = known.metric.family if known else family
            records = table_records(data, topics, experiment or "", known=known, family=family, now=now)
        delivery = publish(make_producer(settings), records, now=now, brokers=settings.brokers)
    reading.warn(doubts)
    reading.warn(data.notes.describe(), data.name)
    say(f"Sent {delivery.stored:,} {'event' if delivery.stored == 1 else 'events'}.")
    if lines := delivery.too_large:
        raise InvalidInputError(
            f"{data.name}, line {lines[0]}: too large for Kafka; all but {len(lines):,} such lines were sent"
        )


def _look_up(name: str, redis_url: str, namespace: str) -> "tuple[Experiment | None, list[str]]":
    """Sending needs Kafka alone, so Redis is only consulted."""
    from trackstop.service.experiments import Experiments

    try:
        with closing(Experiments(redis_url, namespace=namespace)) as experiments:
            return experiments.history(name).experiment, []
    except UnknownExperimentError as error:
        return None, [f"{error}, so these events count only after `apply` and `rebuild`"]
    except UnavailableError as error:
        return None, [f"the rows were not checked against the experiment: {error}"]
