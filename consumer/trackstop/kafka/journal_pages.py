"""The journal's records, and what they mean to one store. Several stores may have written to one topic.

| key | value |
| `STORE/UID` | a Page: one experiment, without its epochs |
| `STORE/UID/N` | its epoch N, so that no record grows with time |
| `STORE/UID/N-M` | a list of its epochs N to M, when that many are written at once |
| `STORE` | an empty Page, written now and then to show that the store is in use |
| `STORE<SOURCE` | an empty Page: this store has restored experiments from that one |
| `STORE!HASH` | a ForgottenPage |
| `KEY+HASH.I.N` | piece I of N of the compressed value of `KEY`, if that is too large for one record |

An epoch may be both alone and in a list. Compaction keeps both records, and the later one holds.
Pieces count once all are there. Each value has keys of its own, so one that is half written destroys nothing.
"""

import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import msgspec
from confluent_kafka import Message
from xxhash import xxh3_64_hexdigest

from trackstop.planner.history import Epoch
from trackstop.store import layout
from trackstop.store.catalog import with_epochs
from trackstop.store.stored_experiment import StoredExperiment
from trackstop_allocator.errors import NewerFormatError

FORMAT = layout.FORMAT

_KEY = re.compile(
    rb"(?P<store>[0-9a-f]+)"
    rb"(?:/(?P<uid>[0-9]+)(?:/(?P<epoch>[0-9]+)(?P<list>-[0-9]+)?)?|<(?P<source>[0-9a-f]+)"
    rb"|!(?P<forgotten>[0-9a-f]+))?"
)
_PIECE = re.compile(rb"(?P<whole>(?P<key>[0-9a-f/]+)\+[0-9a-f]+)\.(?P<index>[0-9]+)\.(?P<count>[0-9]+)")
_MAX_RECORD_BYTES = 900_000
"""Kafka's clients and brokers take a million by default."""
_EPOCHS_A_LIST = 16
_MAX_LIST_BYTES = 64_000
"""Larger epochs go one by one, to stay far below a broker's limit."""

_encode = msgspec.json.Encoder().encode


class Page(msgspec.Struct, frozen=True):
    format: int
    entry: StoredExperiment | None = None
    """None once an operator has deleted the experiment. In format 1, also once another store restored it."""
    epochs: int = 0
    replaced: bool = False
    """Redis lost the experiment, and another has its name now."""
    deleted_name: str = ""


_Page = TypeVar("_Page", bound=Page)


class ForgottenPage(Page, frozen=True):
    forgotten: bytes = b""
    """An entry of the list of forgotten ids: see store/people.py."""


def records_of(key: str, value: bytes | None) -> dict[str, bytes | None]:
    """The value under its own key, or its pieces under theirs."""
    if not value or len(value) <= _MAX_RECORD_BYTES:
        return {key: value}
    packed = zlib.compress(value, 1)
    whole, starts = f"{key}+{xxh3_64_hexdigest(packed)}", range(0, len(packed), _MAX_RECORD_BYTES)
    return {f"{whole}.{i}.{len(starts)}": packed[at : at + _MAX_RECORD_BYTES] for i, at in enumerate(starts)}


def epoch_records(epochs: Sequence[Epoch], first: int) -> Iterator[tuple[int, str, bytes]]:
    """The first epoch's index, the end of the key, and the value, for the epochs from `first` on."""
    at = first
    while at < len(epochs):
        fills_list = at % _EPOCHS_A_LIST == 0 and at + _EPOCHS_A_LIST <= len(epochs)
        if fills_list and len(text := _encode(epochs[at : at + _EPOCHS_A_LIST])) <= _MAX_LIST_BYTES:
            yield at, _list_key(at), text
            at += _EPOCHS_A_LIST
        else:
            yield at, str(at), _encode(epochs[at])
            at += 1


def epoch_keys(epochs: int) -> list[str]:
    """All that `epoch_records` may have given for that many epochs."""
    return [*map(str, range(epochs)), *map(_list_key, range(0, epochs - _EPOCHS_A_LIST + 1, _EPOCHS_A_LIST))]


def _list_key(first: int) -> str:
    return f"{first}-{first + _EPOCHS_A_LIST - 1}"


class _Format(msgspec.Struct):
    format: int


class ForeignExperiment(NamedTuple):
    """An experiment of another store."""

    store: str
    entry: StoredExperiment


@dataclass
class Contents:
    entries: list[StoredExperiment] = field(default_factory=list)
    outdated: set[int] = field(default_factory=set)
    """The uids of those entries whose pages are in an older format."""
    deleted: set[int] = field(default_factory=set)
    """The uids that an operator has deleted."""
    deleted_names: dict[int, str] = field(default_factory=dict)
    """By uid, of every store."""
    foreign: list[ForeignExperiment] = field(default_factory=list)
    """Experiments that this store has never held, the latest written first."""
    pieces: dict[str, set[str]] = field(default_factory=dict)
    """The keys of this store's pieces, by the key that they stand for."""
    forgotten: dict[str, set[bytes]] = field(default_factory=dict)
    """By store."""


@dataclass
class _Copy:
    """What one store has written of one experiment."""

    offset: int = 0
    page: Page | None = None
    """The newest that holds the experiment."""
    epochs: dict[int, bytes] = field(default_factory=dict)
    deleted: bool = False
    deleted_in_format_1: bool = False
    deleted_name: str = ""

    def add(self, page: Page, offset: int) -> None:
        self.offset = offset
        if page.entry is None:
            self.deleted |= page.format > 1
            self.deleted_name = page.deleted_name or self.deleted_name
            self.deleted_in_format_1 = page.format == 1
            return
        self.deleted_in_format_1 &= page.format == 1
        # A consumer that was frozen may write an old page after a newer one.
        if not (self.page and self.page.entry) or page.entry.revision >= self.page.entry.revision:
            self.page = page

    def entry(self) -> StoredExperiment | None:
        """None if it is not to be restored, or a part is missing."""
        if self.deleted or not self.page or not self.page.entry or self.page.replaced:
            return None
        texts = [self.epochs.get(index, b"") for index in range(self.page.epochs)]
        if not all(texts):
            return None
        return with_epochs(self.page.entry, tuple(msgspec.json.decode(text, type=Epoch) for text in texts))


class JournalIndex:
    """Every store's experiments, from the journal's records in order."""

    def __init__(self, records: Iterable[Message], topic: str) -> None:
        """Raises NewerFormatError."""
        self._topic = topic
        self._copies: dict[int, dict[str, _Copy]] = {}
        self._last_offsets: dict[str, int] = {}
        self._sources: dict[str, set[str]] = {}
        self._piece_keys: dict[str, set[str]] = {}
        self._forgotten: dict[str, set[bytes]] = {}
        self._unjoined: dict[bytes, dict[int, bytes]] = {}
        for record in records:
            name, value = record.key() or b"", record.value()
            if piece := _PIECE.fullmatch(name):
                name, value = piece["key"], self._join(piece, value)
            if (key := _KEY.fullmatch(name)) and value:
                self._add(key, value, record.offset() or 0)

    def contents(self, store: str) -> Contents:
        contents, foreign = Contents(forgotten=self._forgotten), []
        for uid, copies in self._copies.items():
            if name := max(copy.deleted_name for copy in copies.values()):
                contents.deleted_names[uid] = name
            if own := copies.get(store):
                self._add_own(contents, uid, own, [copy for copy in copies.values() if copy is not own])
                continue
            source = self._best_source(copies)
            if not copies[source].deleted_in_format_1 and (entry := copies[source].entry()):
                foreign.append((copies[source].offset, ForeignExperiment(source, entry)))
        contents.foreign = [other for _, other in sorted(foreign, key=lambda pair: -pair[0])]
        contents.pieces = {key: own for key, own in self._piece_keys.items() if key.startswith(f"{store}/")}
        return contents

    def _join(self, piece: re.Match[bytes], value: bytes | None) -> bytes | None:
        """The whole value, if this is the last of its pieces to come."""
        keys = self._piece_keys.setdefault(piece["key"].decode(), set())
        if not value:
            keys.discard(piece[0].decode())
            return None
        keys.add(piece[0].decode())
        found = self._unjoined.setdefault(piece["whole"], {})
        found[int(piece["index"])] = value
        if len(found) < int(piece["count"]):
            return None
        del self._unjoined[piece["whole"]]
        return zlib.decompress(b"".join(found[index] for index in sorted(found)))

    def _add_own(self, contents: Contents, uid: int, own: _Copy, others: list[_Copy]) -> None:
        """A deletion in format 1 is surely an operator's only if no other store has written here."""
        if own.deleted or (own.deleted_in_format_1 and len(self._last_offsets) == 1):
            contents.deleted.add(uid)
            return
        lives_elsewhere = any(not copy.deleted_in_format_1 and copy.entry() for copy in others)
        if (lives_elsewhere or not own.deleted_in_format_1) and own.page and (entry := own.entry()):
            contents.entries.append(entry)
            if own.page.format < FORMAT:
                contents.outdated.add(uid)

    def _best_source(self, copies: dict[str, _Copy]) -> str:
        """The store whose word on an experiment is the last.

        A copy gives way to an original that was still in use afterwards, as production is beside staging.
        """

        def rank(store: str) -> tuple[bool, int]:
            offset, originals = copies[store].offset, self._sources.get(store, set()) & copies.keys()
            return all(self._last_offsets[original] < offset for original in originals), offset

        return max(copies, key=rank)

    def _add(self, key: re.Match[bytes], value: bytes, offset: int) -> None:
        store = key["store"].decode()
        self._last_offsets[store] = offset
        if key["source"]:
            self._sources.setdefault(store, set()).add(key["source"].decode())
        elif key["forgotten"]:
            self._forgotten.setdefault(store, set()).add(self._decode(value, ForgottenPage).forgotten)
        elif key["uid"]:
            copy = self._copies.setdefault(int(key["uid"]), {}).setdefault(store, _Copy())
            if key["list"]:
                texts = map(bytes, msgspec.json.decode(value, type=list[msgspec.Raw]))
                copy.epochs.update(enumerate(texts, int(key["epoch"])))
            elif key["epoch"]:
                copy.epochs[int(key["epoch"])] = value
            else:
                copy.add(self._decode(value, Page), offset)

    def _decode(self, value: bytes, kind: type[_Page]) -> _Page:
        try:
            if msgspec.json.decode(value, type=_Format).format <= FORMAT:
                return msgspec.json.decode(value, type=kind)
        except msgspec.DecodeError:
            pass
        raise NewerFormatError(
            f"the topic {self._topic} holds a format newer than this release's: upgrade trackstop"
        )
