"""The settings that several commands share, as flags with environment variables behind them."""

import getpass
import os
import socket
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Annotated, Any, get_args, get_origin

import typer

from trackstop_allocator.common import settings
from trackstop_allocator.common.settings import DEFAULT_NAMESPACE as DEFAULT_NAMESPACE
from trackstop_allocator.common.settings import NAMESPACE_VARIABLE, KafkaSettings, read_namespace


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


DEFAULT_REDIS_URL = "redis://127.0.0.1:6379/0"
DEFAULT_BROKERS = "127.0.0.1:9092"
DEFAULT_HOST = "127.0.0.1"
DEFAULT_API_PORT = 8470
DEFAULT_ALLOCATOR_PORT = 8471

_FLAGS_THAT_FOLLOW_THE_NAMESPACE = {
    "--group",
    "--exposures-topic",
    "--conversions-topic",
    "--dead-letters-topic",
    "--journal-topic",
}


def _move_defaults(context: typer.Context, given: str) -> str:
    """Runs before the other flags are read, and puts the default group and topics into the namespace."""
    namespace = read_namespace(given)
    context.default_map = {
        parameter.name: namespace + parameter.default.removeprefix(DEFAULT_NAMESPACE)
        for parameter in context.command.params
        if parameter.name
        and isinstance(parameter.default, str)
        and _FLAGS_THAT_FOLLOW_THE_NAMESPACE.intersection(parameter.opts)
    }
    return namespace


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


ApiUrl = Annotated[
    str | None,
    typer.Option(
        "--api-url",
        envvar="TRACKSTOP_API_URL",
        metavar="URL",
        help="Go through this consumer's API, and not to Redis.",
    ),
]
ApiToken = Annotated[
    str | None, typer.Option("--api-token", envvar="TRACKSTOP_API_TOKEN", help="The token for --api-url.")
]
Namespace = Annotated[
    str,
    typer.Option(
        "--namespace",
        envvar=NAMESPACE_VARIABLE,
        is_eager=True,
        callback=_move_defaults,
        help="Keeps this installation's keys, group and default topics apart from others'.",
    ),
]
Name = Annotated[str, typer.Argument(metavar="NAME", help="The experiment's name.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Host = Annotated[str, typer.Option("--host", envvar="TRACKSTOP_HOST", help="The address to listen on.")]
RedisUrl = Annotated[
    str,
    typer.Option(
        "--redis-url",
        envvar="TRACKSTOP_REDIS_URL",
        help="redis://, rediss://, unix:// or redis+sentinel://. A Cluster is detected.",
    ),
]
Brokers = Annotated[
    str, typer.Option("--kafka-brokers", envvar="TRACKSTOP_KAFKA_BROKERS", help="host:port, with commas.")
]
KafkaOptions = Annotated[
    list[str] | None,
    typer.Option("--kafka-option", metavar="KEY=VALUE", help="Any librdkafka setting. May be repeated."),
]
ExposuresTopic = Annotated[
    str, typer.Option("--exposures-topic", envvar="TRACKSTOP_EXPOSURES_TOPIC", help="Who saw which arm.")
]
ConversionsTopic = Annotated[
    str, typer.Option("--conversions-topic", envvar="TRACKSTOP_CONVERSIONS_TOPIC", help="What users did.")
]
DeadLettersTopic = Annotated[
    str, typer.Option("--dead-letters-topic", envvar="TRACKSTOP_DEAD_LETTERS_TOPIC", help="Rejected records.")
]
JournalTopic = Annotated[
    str, typer.Option("--journal-topic", envvar="TRACKSTOP_JOURNAL_TOPIC", help="The copy of every decision.")
]
Group = Annotated[str, typer.Option("--group", envvar="TRACKSTOP_GROUP", help="The Kafka consumer group.")]
Shards = Annotated[
    int | None,
    typer.Option(
        "--shards",
        envvar="TRACKSTOP_SHARDS",
        help="For a new store only. The default is 1, or 16 on a Cluster.",
    ),
]
MappingFile = Annotated[
    str | None,
    typer.Option("--mapping", envvar="TRACKSTOP_MAPPING", metavar="FILE", help="How to read each topic."),
]


@dataclass(frozen=True, kw_only=True)
class KafkaFlags:
    """Where Kafka is, and the names of the topics and the group."""

    brokers: Brokers = DEFAULT_BROKERS
    kafka_options: KafkaOptions = None
    exposures_topic: ExposuresTopic = settings.EXPOSURES_TOPIC
    conversions_topic: ConversionsTopic = settings.CONVERSIONS_TOPIC
    dead_letters_topic: DeadLettersTopic = settings.DEAD_LETTERS_TOPIC
    journal_topic: JournalTopic = settings.JOURNAL_TOPIC
    group: Group = KafkaSettings.group

    def topics(self) -> dict[str, str]:
        return {name: topic for name, topic in vars(self).items() if name.endswith("_topic")}

    def settings(self) -> KafkaSettings:
        """Raises InvalidInputError."""
        options = settings.read_options(self.kafka_options or ())
        return KafkaSettings(brokers=self.brokers, options=options, group=self.group, **self.topics())


@dataclass(frozen=True, kw_only=True)
class ControlFlags:
    """Where a command on experiments acts: on Redis itself, or through a consumer's API."""

    redis_url: RedisUrl = DEFAULT_REDIS_URL
    namespace: Namespace = DEFAULT_NAMESPACE
    api_url: ApiUrl = None
    api_token: ApiToken = None


def actor(given: str | None = None) -> str:
    """Who to name in the audit trail."""
    if given:
        return given
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # A container's user often has no name.
        user = f"uid {os.getuid()}"
    return f"{user}@{socket.gethostname()}"
