"""The `doctor` command."""

import typer

from trackstop.cli import options
from trackstop.cli.flag_groups import with_flag_groups

commands = typer.Typer()


@commands.command()
@with_flag_groups
def doctor(
    *,
    as_json: options.AsJson = False,
    mapping: options.MappingFile = None,
    redis_url: options.RedisUrl = options.DEFAULT_REDIS_URL,
    namespace: options.Namespace = options.DEFAULT_NAMESPACE,
    kafka: options.KafkaFlags,
) -> None:
    """Check that Kafka and Redis are set up as exact counts need. It exits 1 on a problem."""
    from trackstop.doctor.checks import check_servers
    from trackstop.events.mapping import load_mapping
    from trackstop.service.consumer import event_topics
    from trackstop.text.terminal import print_json, say

    settings = kafka.settings()
    read = event_topics(settings, load_mapping(mapping))
    checks = sorted(
        check_servers(redis_url, settings, read, namespace=namespace), key=lambda check: check.name
    )
    problems = sum(check.status == "problem" for check in checks)
    if as_json:
        print_json({"ok": not problems, "checks": checks})
    else:
        for check in checks:
            say(f"{check.status:<8} {check.name:<18} {check.message}")
        say(f"Problems: {problems}." if problems else "No problem was found.")
    if problems:
        raise typer.Exit(1)
