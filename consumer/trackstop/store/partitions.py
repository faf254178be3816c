"""The partitions that the watermark waits for, and the events that were lost from them."""

import math
from collections.abc import Collection

import msgspec

from trackstop.store import layout
from trackstop.store.database import Database
from trackstop.store.entry import Entry
from trackstop.store.writer import Progress
from trackstop.units import Micros


class Loss(msgspec.Struct, frozen=True):
    until: Micros
    """The lost events were written before this instant."""
    found_at: Micros
    message: str


def declare(database: Database, partitions: Collection[str]) -> dict[str, Progress]:
    """Make these the only partitions, on every shard. Returns how far the dropped ones had been read."""
    dropped = {}
    for shard in range(database.shards):
        pairs = database.run("declare", layout.shard_keys(shard), list(partitions))
        for name, progress in zip(pairs[::2], pairs[1::2], strict=True):
            dropped[name.decode()] = Progress(*layout.PROGRESS.unpack(progress))
    return dropped


def record_loss(database: Database, name: str, loss: Loss) -> None:
    """Several consumers may find one loss, so it has a name."""
    database.call("HSETNX", layout.LOSSES, name, msgspec.json.encode(loss))


def losses(database: Database) -> list[Loss]:
    found = [msgspec.json.decode(text, type=Loss) for text in database.call("HVALS", layout.LOSSES)]
    return sorted(found, key=lambda loss: (loss.until, loss.message))


def losses_of(entry: Entry, known: list[Loss]) -> tuple[str, ...]:
    """The losses that may have touched this experiment."""
    last = math.inf if entry.finished_at is None else entry.finished_at
    return tuple(
        loss.message for loss in known if loss.until > entry.ledger.started_at and loss.found_at < last
    )
