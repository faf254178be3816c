"""The `check` command."""

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Annotated

import typer

from trackstop.cli import file_options as reading
from trackstop.cli import options
from trackstop.cli.flag_groups import Without, with_flag_groups
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import InvalidInputError

if TYPE_CHECKING:
    from confluent_kafka import Message

    from trackstop.events.mapping import TopicMapping
    from trackstop.files.checking import Check
    from trackstop.files.options import Flags
    from trackstop.model.experiment import Experiment

commands = typer.Typer()


@commands.command(context_settings=reading.MORE_PATHS)
@with_flag_groups
def check(
    *,
    context: typer.Context,
    path: Annotated[
        str | None, typer.Argument(metavar="[FILE]", help="A log or a table; - is standard input.")
    ] = None,
    topic: Annotated[
        str | None,
        typer.Option("--topic", help="Read this topic. With FILE: the mapping's topic that it is like."),
    ] = None,
    spec: Annotated[
        str | None,
        typer.Option("--spec", metavar="FILE", help="Check the records against this experiment."),
    ] = None,
    samples: Annotated[int, typer.Option("--samples", min=0, help="Records to show of each outcome.")] = 5,
    last: Annotated[int, typer.Option("--last", min=1, help="Records to read from each partition.")] = 1_000,
    as_json: options.AsJson = False,
    preset: reading.Preset = None,
    mapping: options.MappingFile = None,
    table: reading.TableFlags,
    kafka: Annotated[options.KafkaFlags, Without("dead_letters_topic", "journal_topic")],
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Show how a file or a topic is read, and what would go wrong in counting it. It changes nothing."""
    from trackstop import clock
    from trackstop.config.experiment_file import load_experiment
    from trackstop.events import mapping as mappings
    from trackstop.files import checking
    from trackstop.text.terminal import say

    experiment = load_experiment(spec) if spec else None
    if path and path.lower().endswith((".toml", ".yaml", ".yml")):
        say(f"{path} is a valid file for the experiment {load_experiment(path).name!r}.")
        return
    if path:
        result = _check_files([path, *context.args], reading.flags_of(context.params), experiment, samples)
    elif topic:
        mapped = mappings.load_mapping(mapping)
        if preset:
            mapped = replace(mapped, layouts={topic: mappings.preset(preset)})
        latest, related = _latest(kafka.settings(), mapped, topic, last)
        result = checking.check(
            latest, experiment=experiment, samples=samples, now=clock.now(), related=related
        )
    else:
        raise InvalidInputError("give a FILE, or --topic")
    _print(result, as_json=as_json)


def _check_files(paths: list[str], flags: "Flags", experiment: "Experiment | None", samples: int) -> "Check":
    from msgspec import structs

    from trackstop import clock
    from trackstop.files import checking, preview
    from trackstop.files.logs import Log

    now, flags = clock.now(), flags | {"skip_bad_rows": True}
    with preview.rereadable(paths) as copies:
        with reading.opened_data(copies, flags, experiment) as data:
            result = checking.check(
                preview.outcomes(data, now), experiment=experiment, samples=samples, now=now
            )
        name = data.name if copies == paths else "standard input"
        if isinstance(data.first, Log):
            reading.warn(data.notes.describe(), name)
            return result
        reading.warn(data.notes.doubts() + data.notes.notes(), name)
        found = preview.table_warnings(copies, data.first, flags, arms=result.names.get("arm", {}), now=now)
    warnings = [checking.CheckWarning(kind=each.kind, message=each.message) for each in found]
    return structs.replace(result, warnings=warnings)


def _latest(
    kafka: KafkaSettings, mapping: "TopicMapping", topic: str, last: int
) -> "tuple[list[tuple[str, Outcome]], list[Outcome]]":
    """The topic's latest records, and those of the other topics that a consumer would read with it."""
    from trackstop import clock
    from trackstop.events.decoding import Decoder
    from trackstop.kafka.scanning import reader, scan, topic_names

    decoder = Decoder(mapping, kafka)
    with reader(kafka) as consumer:

        def read(name: str) -> "list[tuple[str, Outcome]]":
            messages = _newest_first(scan(consumer, name, brokers=kafka.brokers, last=last), last)
            return [
                (f"partition {message.partition()} offset {message.offset()}", outcome)
                for message in messages
                for _, outcome in decoder.outcomes(message, clock.now())
            ]

        records = read(topic)
        others = {kafka.exposures_topic, kafka.conversions_topic, *mapping.topics} - {topic}
        existing = sorted(others.intersection(topic_names(consumer, kafka.brokers)))
        return records, [outcome for name in existing for _, outcome in read(name)]


def _newest_first(messages: "Iterable[Message]", last: int) -> "list[Message]":
    """At most `last` of each partition, which may have grown during the scan."""
    kept: defaultdict[int | None, deque[Message]] = defaultdict(lambda: deque(maxlen=last))
    for message in messages:
        kept[message.partition()].append(message)
    return sorted(chain.from_iterable(kept.values()), key=lambda message: -message.timestamp()[1])


def _print(result: "Check", *, as_json: bool) -> None:
    from msgspec.structs import asdict

    from trackstop.text.terminal import print_json, say

    if as_json:
        print_json(result)
        return
    for sample in result.samples:
        if sample.fields:
            detail = " ".join(f"{name}={value!r}" for name, value in sample.fields.items())
        else:
            detail = f"as {sample.reason}: {sample.message}" if sample.reason else "as another kind of record"
        say(f"{sample.where}: {sample.outcome} {detail}")
    say("")
    tables = {"outcome": result.outcomes or {"records": 0}, "reason": result.rejected, **result.names}
    if result.conversions:
        tables["conversion"] = asdict(result.conversions)
    for title, counts in tables.items():
        if counts:
            say(f"{title}s: " + ", ".join(f"{name} ({count:,})" for name, count in counts.items()))
    for warning in result.warnings:
        say(f"warning: {warning.kind}: {warning.message}")
