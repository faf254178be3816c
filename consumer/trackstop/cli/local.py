"""The `demo` and `up` commands."""

import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn
from urllib.parse import urlsplit

import typer

from trackstop.cli import options
from trackstop.cli.options import Without, with_flag_groups

if TYPE_CHECKING:
    from trackstop.local.demo import Demo
    from trackstop.local.stack import Stack
    from trackstop.model.report import Report

commands = typer.Typer()

_LOOK_SECONDS = 0.5
_PROGRESS_SECONDS = 5


@commands.command()
def demo(
    keep: Annotated[bool, typer.Option("--keep", help="Stay up after the decision, until Ctrl-C.")] = False,
) -> None:
    """Run the whole system on embedded servers, with simulated visitors, to a decision."""
    from trackstop.local.demo import STORY, running_demo
    from trackstop.local.stack import Ports
    from trackstop.text import terminal

    _stop_on_signals()
    print("Starting Kafka, Redis, the consumer and the allocator.", file=sys.stderr)
    with running_demo(
        Ports(api=options.DEFAULT_API_PORT, allocator=options.DEFAULT_ALLOCATOR_PORT)
    ) as running:
        stack = running.stack
        assert stack.consumer and stack.allocator
        terminal.say(STORY)
        print(f"\nPage:      {stack.consumer.url}/\nAllocator: {stack.allocator.url}")
        print(f"Commands:  {_export(stack)}\n", flush=True)
        terminal.show(terminal.report_view(_follow(running), cells=False))
        sys.stdout.flush()
        if keep:
            with suppress(KeyboardInterrupt):
                _stay_up(stack)


@commands.command()
@with_flag_groups
def up(
    *,
    directory: Annotated[
        Path, typer.Option("--dir", metavar="DIR", help="Where Redis's data and endpoints.json are kept.")
    ] = Path(".trackstop"),
    no_services: Annotated[
        bool, typer.Option("--no-services", help="Start no consumer and no allocator.")
    ] = False,
    kafka: Annotated[options.KafkaFlags, Without("brokers", "kafka_options", "group")],
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
) -> None:
    """Run embedded Kafka and Redis, a consumer and an allocator on loopback, until Ctrl-C or SIGTERM."""
    from trackstop.local.stack import Ports, advertised, claimed, embedded_servers, services

    ports = Ports(
        kafka=urlsplit(f"//{options.DEFAULT_BROKERS}").port or 0,
        redis=urlsplit(options.DEFAULT_REDIS_URL).port or 0,
        api=options.DEFAULT_API_PORT,
        allocator=options.DEFAULT_ALLOCATOR_PORT,
    )
    _stop_on_signals()
    with suppress(KeyboardInterrupt), claimed(directory), ExitStack() as running:
        stack = running.enter_context(
            embedded_servers(ports, kafka.topics(), namespace=namespace, data=directory / "redis")
        )
        if not no_services:
            stack = running.enter_context(services(stack, ports, inherit=True))
        print(running.enter_context(advertised(directory, stack)), flush=True)
        if (stack.kafka.port, stack.redis.port) != (ports.kafka, ports.redis):
            _note(f"a usual port is taken, so other commands need: {_export(stack)}")
        _stay_up(stack)


def _follow(running: "Demo") -> "Report":
    """Shows progress on standard error until the experiment is decided or stopped."""
    from rich.console import Console
    from rich.live import Live

    from trackstop.text import figures, terminal

    on_terminal = sys.stderr.isatty()
    started = time.monotonic()
    next_line = 0.0
    with Live(
        console=Console(stderr=True, quiet=not on_terminal), auto_refresh=False, transient=True
    ) as live:
        while True:
            latest = running.latest()
            history, report = latest.history, latest.report
            if report.state in ("decided", "stopped"):
                return report
            elapsed = time.monotonic() - started
            if on_terminal:
                live.update(terminal.report_view(report, history, cells=False), refresh=True)
            elif elapsed >= next_line:
                next_line += _PROGRESS_SECONDS
                verdicts = ", ".join(
                    f"{name} {arm.verdict}" for name, arm in report.arms.items() if arm.verdict
                )
                risk = figures.risk(report.delta_hat)
                line = f"{elapsed:3.0f} s  {report.users:6,} users  risk {risk:<6}  {verdicts}"
                print(figures.printable(line), file=sys.stderr)
            time.sleep(_LOOK_SECONDS)


def _stay_up(stack: "Stack") -> NoReturn:
    """A part that ends is reported and the others go on, as Kafka's records are in memory alone."""
    import structlog

    page = f"the page is at {stack.consumer.url}/; " if stack.consumer else ""
    _note(f"ready; {page}Ctrl-C stops everything")
    reported: set[str] = set()
    while True:
        for sentence in set(stack.ended()) - reported:
            structlog.get_logger().error(sentence)
            reported.add(sentence)
        time.sleep(_LOOK_SECONDS)


def _note(sentence: str) -> None:
    import structlog

    structlog.get_logger().info(sentence)


def _export(stack: "Stack") -> str:
    return f"export TRACKSTOP_KAFKA_BROKERS={stack.kafka.address} TRACKSTOP_REDIS_URL={stack.redis.url}"


def _stop_on_signals() -> None:
    """The first signal unwinds the command as Ctrl-C does. Later ones must not cut that short."""
    stopping = False

    def stop(*_: object) -> None:
        nonlocal stopping
        if not stopping:
            stopping = True
            raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # As under nohup.
        signal.signal(signal.SIGHUP, stop)
