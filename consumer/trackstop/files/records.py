"""The Kafka records that `send` makes of a log or of a table of users."""

import marshal
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import msgspec
import xxhash

from trackstop.events.fields import to_unix
from trackstop.events.placement import place
from trackstop.files.count_table import require_segments
from trackstop.files.logs import Log, route
from trackstop.files.spill import no_room
from trackstop.files.tables import Table, UserRow
from trackstop.kafka.publishing import Outgoing
from trackstop.model.events import Rejected
from trackstop.model.experiment import Experiment, FamilyName
from trackstop.model.units import Micros
from trackstop_allocator.errors import InvalidInputError

MAX_CONVERSIONS_PER_ROW = 10_000
_BATCH = 10_000


@dataclass(frozen=True, kw_only=True)
class Topics:
    exposures: str
    conversions: str


def log_records(log: Log, topics: Topics) -> Iterator[Outgoing]:
    """Every line as it stands: judging it is the consumer's work."""
    with _read_through(log.lines, needed=log.converted) as lines:
        for number, line in lines:
            kind, key = route(line)
            yield Outgoing(
                topics.conversions if kind == "conversion" else topics.exposures, key, line, number
            )


def table_records(
    table: Table,
    topics: Topics,
    name: str,
    *,
    known: Experiment | None,
    family: FamilyName | None,
    now: Micros,
) -> Iterator[Outgoing]:
    """An exposure for each row, and its conversions. Sending the same table again changes no count."""
    if table.holds_counts:
        raise InvalidInputError(f"{table.name} is a table of counts, which only `analyze` can read")
    if known:
        require_segments(known, table)
    content = xxhash.xxh3_64()

    def checked() -> Iterator[tuple[Any, ...]]:
        for row in table.users(name, family):
            if _can_be_sent(table, row, name, known, family):
                fields = msgspec.structs.astuple(row)
                content.update(msgspec.msgpack.encode(fields[1:]))
                yield fields

    with _read_through(checked(), needed=True) as rows:
        # Made-up ids follow from the content, so two files never share one.
        prefix = content.hexdigest()
        for index, fields in enumerate(rows, 1):
            row = UserRow(*fields)
            yield from _events(row, row.user or f"{prefix}-{index}", topics, name, family, now)


def _can_be_sent(
    table: Table, row: UserRow, name: str, known: Experiment | None, family: FamilyName | None
) -> bool:
    if family is None and row.value > 1 and row.value.is_integer():
        raise InvalidInputError(
            f"{table.name}, line {row.line}: {row.value:g} is one gaussian conversion or several "
            f"poisson ones, and {name!r} was not found in Redis to say which; pass --family"
        )
    if family == "poisson" and row.value > MAX_CONVERSIONS_PER_ROW:
        table.sheet.refuse(
            row.line, Rejected("too_large", f"a row may have at most {MAX_CONVERSIONS_PER_ROW:,} conversions")
        )
        return False
    if known:
        try:
            place(known, row.arm, row.segment)
        except Rejected as rejection:
            what = "arm" if rejection.reason == "unknown_arm" else "segment"
            table.sheet.notes.note(
                f"the {what} is missing or unknown, so the consumer will reject the row", row.line
            )
    elif row.segment is None and "segment" in table.columns:
        table.sheet.notes.note("the segment is missing, so the consumer may reject the row", row.line)
    return True


def _events(
    row: UserRow, user: str, topics: Topics, name: str, family: FamilyName | None, now: Micros
) -> Iterator[Outgoing]:
    ts = to_unix(now if row.ts is None else row.ts)
    exposure = {"type": "exposure", "experiment": name, "user": user, "arm": row.arm, "ts": ts}
    exposure |= {
        key: value for key, value in (("segment", row.segment), ("epoch", row.epoch)) if value is not None
    }
    yield Outgoing(
        topics.exposures, f"{name}:{row.segment or ''}".encode(), msgspec.json.encode(exposure), row.line
    )
    if row.value:
        count, value = (int(row.value), 1.0) if family == "poisson" else (1, row.value)
        for index in range(count):
            identity = f"row:{row.ts or ''}:{row.value!r}:{index}"
            conversion = {
                "type": "conversion",
                "experiment": name,
                "user": user,
                "value": value,
                "id": identity,
                "ts": ts,
            }
            yield Outgoing(topics.conversions, user.encode(), msgspec.json.encode(conversion), row.line)


@contextmanager
def _read_through(items: Iterator[tuple[Any, ...]], *, needed: bool) -> Iterator[Iterable[Any]]:
    """Reads to the end before giving anything, so that a bad row stops the command with nothing sent."""
    if not needed:
        yield items
        return
    try:
        with tempfile.TemporaryFile(prefix="trackstop-") as file:
            sizes = []
            while batch := list(islice(items, _BATCH)):
                sizes.append(file.write(marshal.dumps(batch)))
            file.seek(0)
            yield (item for size in sizes for item in marshal.loads(file.read(size)))
    except OSError as error:
        raise no_room(error) from None
