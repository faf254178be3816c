"""Raises a store of format 1 to today's format.

Nothing is rewritten here. The scripts read a record of format 1 as it is, and write it anew when it changes.
So an upgrade only has to shut released consumers out, which can be done again from any point.
"""

from typing import Any

from trackstop.model.experiment import Experiment, Metric
from trackstop.store import layout
from trackstop.store.database import Database
from trackstop.store.report_store import has_live_planner
from trackstop_allocator.errors import RefusedError

_RELEASED_WRITERS = b"writer:*"
_KEYS_A_SCAN = 2_000


def upgrade(database: Database) -> bool:
    """Returns once no released consumer can write to the store. True if there was anything to do."""
    database.identify()
    if database.format == layout.FORMAT and not database.call("HEXISTS", database.keys.meta, "upgrading"):
        return False
    database.run("upgrade", database.keys.control, [layout.FORMAT])
    # A released consumer reads the format before each batch. Without its key, a batch under way fails too.
    client: Any = database.client
    with database.translating_errors():
        pattern = database.keys.in_every_shard(_RELEASED_WRITERS)
        for key in client.scan_iter(match=pattern, count=_KEYS_A_SCAN):
            client.delete(key)
    database.call("HDEL", database.keys.meta, "upgrading")
    database.identify()
    return True


def upgrade_for(database: Database, experiment: Experiment) -> None:
    """Call it before storing an experiment. It upgrades the store if a released consumer would misread it.

    Raises RefusedError while such a consumer is running.
    """
    if not _is_released(experiment):
        upgrade_unless_in_use(
            database, f"{experiment.name!r} uses keys that the running consumers do not know"
        )


def upgrade_unless_in_use(database: Database, why: str) -> None:
    """For a command, which must not stop released consumers. Raises RefusedError while one is running."""
    database.identify()
    if database.format < layout.FORMAT and has_live_planner(database):
        raise RefusedError(f"{why}: upgrade the consumers first")
    upgrade(database)


def _is_released(experiment: Experiment) -> bool:
    """Whether every key that came after format 1 has its default."""
    plain = Experiment(name="", arms=(), metric=Metric(name=""))
    keys = Experiment.__struct_fields__
    later = keys[keys.index("external") + 1 :]
    has_later_key = any(getattr(experiment, key) != getattr(plain, key) for key in later)
    return not has_later_key and experiment.metric.per is None and experiment.metric.covariate is None
