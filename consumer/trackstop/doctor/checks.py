"""Runs every check."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack

from trackstop import clock
from trackstop.doctor.check import Check
from trackstop.doctor.kafka_checks import check_kafka
from trackstop.doctor.redis_checks import check_redis
from trackstop.store import faults
from trackstop.store.catalog import Catalog
from trackstop.store.database import Database, ReadOnlyError
from trackstop.store.stored_experiment import StoredExperiment
from trackstop_allocator.common.kafka_settings import KafkaSettings
from trackstop_allocator.errors import NewerFormatError, UnavailableError


def check_servers(
    redis_url: str, settings: KafkaSettings, event_topics: Collection[str], *, namespace: str
) -> list[Check]:
    """Blocks. A server that cannot be reached is a problem like any other."""
    with ExitStack() as stack:
        try:
            database = Database(redis_url, namespace=namespace, create=False)
        except (UnavailableError, NewerFormatError) as error:
            return [
                _redis_failure(error, namespace),
                *check_kafka(settings, event_topics, None, [], clock.now),
            ]
        stack.callback(database.close)
        return check_store(database, settings, event_topics)


def check_store(database: Database, settings: KafkaSettings, event_topics: Collection[str]) -> list[Check]:
    """As `check_servers`, on a connection that is open."""
    checks: list[Check] = []
    entries: list[StoredExperiment] = []
    try:
        checks.extend(check_redis(database, clock.now))
        entries = list(Catalog(database, read_only=True).entries().values())
        checks.extend(_check_counts(database, entries))
    except (UnavailableError, NewerFormatError) as error:
        checks.append(_redis_failure(error, database.keys.namespace))
    running = [entry for entry in entries if entry.finished_at is None]
    return [*checks, *check_kafka(settings, event_topics, database.id, running, clock.now)]


def _check_counts(database: Database, entries: list[StoredExperiment]) -> Iterator[Check]:
    touched: dict[str, list[str]] = {}
    for entry in entries:
        for fault in faults.of(database, entry):
            touched.setdefault(fault, []).append(entry.name)
    for fault, names in touched.items():
        yield Check("counts", "problem", f"{', '.join(sorted(names))}: {fault}")
    if not touched:
        yield Check("counts", "ok", "No experiment's counts have a known fault.")


def _redis_failure(error: Exception, namespace: str) -> Check:
    if isinstance(error, ReadOnlyError):
        rules = f"~{namespace}:* +@all -@dangerous +info +config|get"
        return Check("redis.permissions", "problem", f"{error} Use the primary, with the ACL `{rules}`.")
    return Check("redis.connection", "problem", str(error))
