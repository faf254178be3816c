"""The `dead-letters` commands."""

import sys
from collections import Counter, deque
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from trackstop.cli import options
from trackstop.cli.options import Without, with_flag_groups
from trackstop_allocator.errors import InvalidInputError, UnknownExperimentError

if TYPE_CHECKING:
    from trackstop.kafka.dead_letters import DeadLetter

commands = typer.Typer(
    help="List the records that were rejected, and replay them after a fix.", no_args_is_help=True
)

Reason = Annotated[str | None, typer.Option("--reason", help="Only those rejected for this reason.")]
_SHOWN_CHARACTERS = 300


@commands.command("list")
@with_flag_groups
def list_letters(
    *,
    reason: Reason = None,
    limit: Annotated[int, typer.Option("--limit", min=0, help="How many of the latest to show.")] = 20,
    values: Annotated[
        bool, typer.Option("--values", help="Print every record alone, to edit and `send`.")
    ] = False,
    as_json: options.AsJson = False,
    kafka: Annotated[options.KafkaFlags, Without("exposures_topic", "conversions_topic", "journal_topic")],
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Count the dead letters by reason, and show the latest."""
    from trackstop.kafka.dead_letters import read_letters
    from trackstop.kafka.topics import read_topic
    from trackstop.text.terminal import print_json, say

    _check(reason)
    settings = kafka.settings()
    reasons: Counter[str] = Counter()
    latest: deque[DeadLetter] = deque(maxlen=limit)
    for letter in read_letters(read_topic(settings, settings.dead_letters_topic), reason):
        reasons[letter.reason] += 1
        latest.append(letter)
        if values:
            _write_value(letter)
    if values:
        return
    shown = [_describe(letter) for letter in latest]
    if as_json:
        print_json({"reasons": dict(reasons.most_common()), "letters": shown})
        return
    for each in shown:
        say("{topic} partition {partition} offset {offset}: {reason}: {message}".format(**each))
        say(f"  {(each['value'] or '(no value)')[:_SHOWN_CHARACTERS]}")
    say(f"Dead letters: {_by_reason(reasons)}." if reasons else "There are no dead letters.")


@commands.command()
@with_flag_groups
def replay(
    *,
    reason: Reason = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be sent, and send nothing.")
    ] = False,
    mapping: options.MappingFile = None,
    kafka: Annotated[options.KafkaFlags, Without("journal_topic")],
    redis_url: options.RedisUrl = options.DEFAULT_REDIS_URL,
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Send the dead letters that can now be read.

    Their users' conversions go with them. It is safe to repeat.
    """
    from trackstop import clock
    from trackstop.events.mapping import load_mapping
    from trackstop.kafka.clients import make_producer
    from trackstop.kafka.dead_letters import Replay, read_letters
    from trackstop.kafka.topics import publish, read_topic
    from trackstop.service.experiments import Experiments
    from trackstop.text.terminal import say

    _check(reason)
    settings = kafka.settings()
    mapped = load_mapping(mapping)
    with closing(Experiments(redis_url, namespace=namespace)) as experiments:
        known = []
        for name in experiments.names():
            with suppress(UnknownExperimentError):
                known.append(experiments.history(name).experiment)
    plan = Replay(mapping=mapped, kafka=settings, experiments=known, now=clock.now())
    plan.add_letters(read_letters(read_topic(settings, settings.dead_letters_topic), reason))
    topics = dict.fromkeys((settings.conversions_topic, settings.exposures_topic, *mapped.topics))
    plan.add_related(lambda: (record for topic in topics for record in read_topic(settings, topic)))
    if not dry_run:
        # Conversions go first, so that no user is ever counted without theirs.
        for records in (plan.links, plan.conversions, plan.fixed):
            delivery = publish(make_producer(settings), records, now=clock.now(), brokers=settings.brokers)
            if delivery.too_large:
                raise InvalidInputError(f"{len(delivery.too_large):,} records were too large for Kafka")
    say(
        f"{'To replay' if dry_run else 'Replayed'}: dead letters ({len(plan.fixed):,}), "
        f"their users' conversions ({len(plan.conversions):,})."
    )
    if plan.still_rejected:
        say(f"Still rejected, so left alone: {_by_reason(plan.still_rejected)}.")
    if plan.skipped:
        say(f"Now read as records of another kind: {plan.skipped:,}.")


def _check(reason: str | None) -> None:
    from trackstop.model import events

    if reason is not None and reason not in get_args(events.Reason):
        raise InvalidInputError(
            f"--reason must be one of {', '.join(get_args(events.Reason))}, not {reason!r}"
        )


def _describe(letter: "DeadLetter") -> dict[str, Any]:
    value = letter.value()
    return {
        "topic": letter.topic(),
        "partition": letter.partition,
        "offset": letter.offset,
        "reason": letter.reason,
        "message": letter.message,
        "value": None if value is None else value.decode(errors="backslashreplace"),
    }


def _write_value(letter: "DeadLetter") -> None:
    from trackstop.text.terminal import say

    line = b" ".join((letter.value() or b"").splitlines())
    if sys.stdout.isatty():
        say(line.decode(errors="backslashreplace"))
    else:
        sys.stdout.buffer.write(line + b"\n")


def _by_reason(reasons: Counter[str]) -> str:
    return ", ".join(f"{reason} ({count:,})" for reason, count in reasons.most_common())
