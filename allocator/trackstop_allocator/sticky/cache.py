"""The assignments that one process remembers, in a table of fixed size.

A dictionary would take about 100 bytes a user, and stall the process each time that it grew. Here an entry
is 16 bytes: a key, the packed assignment, and the generation in which Redis last confirmed it. Eight entries
make a set, most recently used first. A set is read or written in one step, so there is no lock for a fork to
inherit; two threads that race can lose an entry, but never mix two.
"""

import mmap

from trackstop_allocator.common.keys import ASSIGNMENT

_KEY = 8
_GENERATION_AT = _KEY + ASSIGNMENT.size
_ENTRY = _GENERATION_AT + 1
_SET = 8 * _ENTRY
_UNCONFIRMED = b"\0"


class Cache:
    def __init__(self, size: int) -> None:
        self._sets = max(1, size * _ENTRY // _SET)
        self._table = mmap.mmap(-1, self._sets * _SET, access=mmap.ACCESS_COPY)  # A fork gets its own.
        self._generation = 1

    def get(self, uid: int, user_hash: int) -> tuple[bytes | None, bool]:
        """The packed assignment, if any, and whether Redis is known to hold the same."""
        key = user_hash ^ uid
        start = key % self._sets * _SET
        entries = self._table[start : start + _SET]
        at = entries.find(key.to_bytes(_KEY))
        if at % _ENTRY:  # Not found, which is -1, or found where no entry starts.
            return None, False
        if at >= _SET // 2:  # Moving it to the front costs a write, so only the older half does.
            self._table[start : start + _SET] = entries[at : at + _ENTRY] + _without(entries, at)
        end = at + _GENERATION_AT
        return entries[at + _KEY : end], entries[end] == self._generation

    def put(self, uid: int, user_hash: int, packed: bytes, *, confirmed: bool) -> None:
        key = user_hash ^ uid
        start = key % self._sets * _SET
        entries = self._table[start : start + _SET]
        name = key.to_bytes(_KEY)
        at = entries.find(name)
        is_held = at % _ENTRY == 0
        others = _without(entries, at) if is_held else entries[:-_ENTRY]
        generation = self._generation.to_bytes() if confirmed else _UNCONFIRMED
        self._table[start : start + _SET] = name + packed + generation + others

    def unconfirm(self) -> None:
        """Redis may have lost data, so each entry is offered to it again when its user comes back."""
        self._generation = self._generation % 255 + 1


def _without(entries: bytes, at: int) -> bytes:
    return entries[:at] + entries[at + _ENTRY :]
