"""The `allocator` command."""

from pathlib import Path
from typing import Annotated

import typer

from trackstop.cli import options
from trackstop.cli.flag_groups import Without, with_flag_groups
from trackstop.model.units import MILLISECOND, SECOND, parse_duration
from trackstop_allocator.common import defaults
from trackstop_allocator.errors import InvalidInputError

commands = typer.Typer()

Port = Annotated[int, typer.Option(envvar="TRACKSTOP_ALLOCATOR_PORT", min=0, max=65_535, help="0 picks one.")]
Deadline = Annotated[
    str,
    typer.Option(envvar="TRACKSTOP_DEADLINE", metavar="TIME", help="How long an answer may wait for Redis."),
]
CacheSize = Annotated[
    int, typer.Option(envvar="TRACKSTOP_CACHE_SIZE", help="Assignments to remember, at 16 bytes each.")
]
SavedPlans = Annotated[
    Path | None,
    typer.Option(
        envvar="TRACKSTOP_SAVED_PLANS",
        metavar="FILE",
        dir_okay=False,
        help="Keep the plans here, and start from them while Redis is away.",
    ),
]
Stateless = Annotated[
    bool,
    typer.Option(
        "--stateless", envvar="TRACKSTOP_STATELESS", help="Store no assignments: callers hand back tokens."
    ),
]
TokenSecret = Annotated[
    str | None, typer.Option(envvar="TRACKSTOP_TOKEN_SECRET", help="Signs tokens, and turns them on.")
]
PublishExposures = Annotated[
    bool,
    typer.Option(
        "--publish-exposures",
        envvar="TRACKSTOP_PUBLISH_EXPOSURES",
        help="Send exposures to Kafka, so that the app sends only conversions.",
    ),
]

AcceptEvents = Annotated[
    bool,
    typer.Option(
        "--accept-events",
        envvar="TRACKSTOP_ACCEPT_EVENTS",
        help="Take events at POST /v1/events, so that the app needs no Kafka client.",
    ),
]
AllowOrigins = Annotated[
    list[str] | None,
    typer.Option(
        "--allow-origin",
        envvar="TRACKSTOP_ALLOW_ORIGIN",
        metavar="ORIGIN",
        help="Let pages of this origin call the sidecar, or of any with *. Repeatable.",
    ),
]


@commands.command()
@with_flag_groups
def allocator(
    *,
    host: options.Host = options.DEFAULT_HOST,
    port: Port = options.DEFAULT_ALLOCATOR_PORT,
    redis_url: options.RedisUrl = options.DEFAULT_REDIS_URL,
    deadline: Deadline = f"{defaults.DEADLINE * SECOND / MILLISECOND:g}ms",
    cache_size: CacheSize = defaults.CACHE_SIZE,
    saved_plans: SavedPlans = None,
    stateless: Stateless = False,
    token_secret: TokenSecret = None,
    publish_exposures: PublishExposures = False,
    accept_events: AcceptEvents = False,
    allow_origins: AllowOrigins = None,
    kafka: Annotated[options.KafkaFlags, Without("dead_letters_topic", "journal_topic", "group")],
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Run the sidecar that assigns users to arms."""
    from trackstop_allocator.engine import Engine
    from trackstop_allocator.http.app import App
    from trackstop_allocator.http.cors import read_origins
    from trackstop_allocator.http.server import find_address, serve

    try:
        seconds = parse_duration(deadline) / SECOND
    except ValueError:
        raise InvalidInputError(f'--deadline takes a time such as "50ms", not {deadline!r}') from None
    origins = read_origins(allow_origins or ())
    address = find_address(host, port)
    settings = kafka.settings()
    engine = Engine(
        redis_url,
        deadline=seconds,
        cache_size=cache_size,
        saved_plans=saved_plans,
        stateless=stateless,
        token_secret=token_secret,
        publish_to=settings if publish_exposures else None,
        send_to=settings if accept_events else None,
        namespace=namespace,
    )
    try:
        serve(App(engine, accept_events=accept_events, origins=origins), *address)
    finally:
        engine.close()
